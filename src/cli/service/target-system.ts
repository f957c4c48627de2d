/**
 * The system that the service is installed on: the running one, or one that is mounted in a folder.
 * Methods take paths as that system sees them. A file is replaced atomically, and only if its
 * content differs, so `hasChanged` tells whether a restart is needed.
 */
import { execFile } from 'node:child_process';
import { existsSync } from 'node:fs';
import { chmod, mkdir, open, readFile, rename, rm, symlink } from 'node:fs/promises';
import { dirname, join, resolve } from 'node:path';
import { promisify } from 'node:util';
import { errnoOf, LanStoreError, messageOf } from '../../base/errors.js';
import { localFailure } from '../../client/files/local/failures.js';
import { PARTIAL_SUFFIX, syncFolder } from '../../persist/durable-file.js';

export interface UnixAccount {
  uid: number;
  gid: number;
}

/** Resolves with the program's output. */
export async function runProgram(program: string, ...args: string[]): Promise<string> {
  try {
    return (await promisify(execFile)(program, args)).stdout.trim();
  } catch (error) {
    const output = (error as { stderr?: string }).stderr?.trim().replace(/\s*\n\s*/g, ' ') ?? '';
    throw new LanStoreError(
      'local-io',
      errnoOf(error) === 'ENOENT'
        ? `${program} is not installed. The service needs systemd; without it, have your init system run "lanstore serve".`
        : `"${[program, ...args].join(' ')}" failed: ${output || messageOf(error)}`,
    );
  }
}

export class TargetSystem {
  readonly root: string;
  /** Whether `write` has changed any file. */
  hasChanged = false;

  constructor(root = '/') {
    this.root = resolve(root);
    if (!existsSync(this.root))
      throw new LanStoreError(
        'not-found',
        `There is no folder ${this.root}. Mount the system there first.`,
      );
  }

  get isRunningSystem(): boolean {
    return this.root === '/';
  }

  get runsSystemd(): boolean {
    return this.isRunningSystem && existsSync('/run/systemd/system');
  }

  /** The path under which this process finds a file of the target system. */
  hostPath(path: string): string {
    return join(this.root, path);
  }

  has(path: string): boolean {
    return existsSync(this.hostPath(path));
  }

  async read(path: string): Promise<Buffer | undefined> {
    return readFile(this.hostPath(path)).catch((error: unknown) => {
      if (errnoOf(error) !== 'ENOENT') throw localFailure('read', this.hostPath(path), error);
      return undefined;
    });
  }

  /** Creates missing folders with mode 755, whatever the umask. */
  async makeFolders(path: string): Promise<void> {
    if (this.has(path)) return;
    await this.makeFolders(dirname(path));
    await mkdir(this.hostPath(path));
    await chmod(this.hostPath(path), 0o755);
  }

  /**
   * Replaces a file atomically and durably. With an `owner`, nobody else can read it at any moment.
   */
  async write(
    path: string,
    text: string,
    { owner, mode = 0o644 }: { owner?: UnixAccount; mode?: number | undefined } = {},
  ): Promise<void> {
    const target = this.hostPath(path);
    const bytes = Buffer.from(text);
    if ((await this.read(path))?.equals(bytes)) return;
    try {
      await this.makeFolders(dirname(path));
      await rm(target + PARTIAL_SUFFIX, { force: true });
      // The open is exclusive, so that root follows no link that the folder's owner has planted.
      const file = await open(target + PARTIAL_SUFFIX, 'wx', 0o600);
      try {
        await (owner ? file.chown(owner.uid, owner.gid) : file.chmod(mode));
        await file.writeFile(bytes);
        await file.sync();
      } finally {
        await file.close();
      }
      await rename(target + PARTIAL_SUFFIX, target);
      await syncFolder(dirname(target));
    } catch (error) {
      throw localFailure('write', target, error);
    }
    this.hasChanged = true;
  }

  remove(path: string): Promise<void> {
    return rm(this.hostPath(path), { recursive: true, force: true });
  }

  /** Does what `systemctl enable` does, without needing a running systemd. */
  async enable(folder: string, unit: string, target: string): Promise<void> {
    const link = join(folder, `${target}.wants`, unit);
    await this.makeFolders(dirname(link));
    await this.remove(link);
    await symlink(join(folder, unit), this.hostPath(link));
  }

  async removeUnit(folder: string, unit: string, target: string): Promise<void> {
    await this.remove(join(folder, `${target}.wants`, unit));
    await this.remove(join(folder, unit));
  }

  async account(name: string): Promise<UnixAccount> {
    const table = this.isRunningSystem
      ? await runProgram('getent', 'passwd', name)
      : String(await this.read('/etc/passwd'));
    const line = table.split('\n').find((one) => one.startsWith(`${name}:`));
    const [, , uid, gid] = line?.split(':') ?? [];
    if (uid && gid) return { uid: Number(uid), gid: Number(gid) };
    throw new LanStoreError(
      'not-found',
      `The user ${name} was not created. See "systemd-sysusers --cat-config".`,
    );
  }
}
