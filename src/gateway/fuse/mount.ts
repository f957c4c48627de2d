/**
 * Binds a `Drive` to the kernel, through the optional FUSE package. Nothing in this process may touch the mount point,
 * because the process would wait for itself.
 */
import { execFile } from 'node:child_process';
import { constants, existsSync, mkdirSync, readdirSync, readFileSync, realpathSync } from 'node:fs';
import { resolve, sep } from 'node:path';
import { promisify } from 'node:util';
import { sleep } from '../../base/clock.js';
import { errnoOf, hasCode, LanStoreError, messageOf } from '../../base/errors.js';
import { KIB, MAX_NAME_BYTES } from '../../base/limits.js';
import { addons } from '../../base/system/addons.js';
import { normalizePath } from '../../base/paths.js';
import { LiveView, localFailure, LocalState, openRemote, Session } from '../../client/index.js';
import { Drive } from './drive.js';
import { errnoFor, systemError } from './errno.js';
import { Inodes } from './inodes.js';
import type { Attributes } from './open-file.js';

type Done = (result: number, value?: unknown) => void;

interface Fuse {
  mount(done: (error?: Error | null) => void): void;
  _fuseOptions(): string;
}
type FuseClass = new (folder: string, calls: object, options: object) => Fuse;

const OPTIONS = '-ofsname=lanstore,subtype=lanstore,use_ino,big_writes,max_write=131072';
/** The block size that statfs reports. It is large because the count of blocks must fit 32 bits. */
const STATFS_BLOCK_BYTES = 64 * KIB;
/** How often to check whether the folder has been unmounted from outside. */
const POLL_MS = 500;
/** What scripts/mend-fuse.js passes in place of a time. */
const TIME_OMITTED = 2 ** 51;
const TIME_NOW = 2 ** 51 + 1;
/** What scripts/mend-fuse.js adds to the handle of a write that must go to the file's end. */
const APPEND_BIT = 2 ** 31;
const MODES = {
  file: constants.S_IFREG | 0o644,
  directory: constants.S_IFDIR | 0o755,
  symlink: constants.S_IFLNK | 0o777,
};

interface MountOptions {
  folder: string;
  top: string;
  signal: AbortSignal;
  onReady: () => void;
}

function loadFuse(): FuseClass {
  const Binding = addons.fuse() as FuseClass | Error;
  if (!(Binding instanceof Error)) return Binding;
  throw new LanStoreError(
    'local-io',
    'Mounting needs the optional package "@cocalc/fuse-native". Install fuse3, libfuse-dev and pkg-config, and then LanStore again. WebDAV needs none of that: see "lanstore web".',
    { cause: Binding },
  );
}

/**
 * Mounts the store. Resolves once the folder has been unmounted, by the signal or from outside, and the journal has
 * been sent if the cluster can be reached.
 */
export async function mount(
  session: Session,
  local: LocalState,
  { folder: typed, top, signal, onReady }: MountOptions,
): Promise<void> {
  const Binding = loadFuse();
  mkdirSync(local.folder, { recursive: true, mode: 0o700 });
  const view = new LiveView(openRemote(session), local);
  const shown = await view.find(top);
  if (!shown) throw new LanStoreError('not-found', `${top} is not a folder that you can see.`);
  if (!shown.entry.holds) throw new LanStoreError('not-a-directory', `${top} is not a folder.`);
  const folder = await prepareMountPoint(resolve(typed), realpathSync(local.folder));
  const drive = new Drive(view, local.folder);
  const fuse = Object.assign(
    new Binding(folder, handlersOf(drive, view, top), { timeout: false }),
    {
      _fuseOptions: () => OPTIONS,
    },
  );
  await promisify(fuse.mount.bind(fuse))().catch((error: unknown) => {
    throw new LanStoreError(
      'local-io',
      `Cannot mount ${folder}: ${messageOf(error)}. It must be an empty folder of yours, and /dev/fuse and fusermount, of the package fuse3, must be there.`,
    );
  });
  onReady();
  while (!signal.aborted && isMounted(folder) !== false)
    await sleep(session.clock, POLL_MS, signal).catch(() => undefined);
  if (isMounted(folder) !== false) await unmount(folder);
  await drive.saveAll();
  await view.flush();
}

/** Returns undefined on a system without /proc/self/mounts. */
function isMounted(folder: string): boolean | undefined {
  const escaped = folder.replace(
    /[ \t\n\\]/g,
    (character) => `\\${character.charCodeAt(0).toString(8).padStart(3, '0')}`,
  );
  return existsSync('/proc/self/mounts')
    ? readFileSync('/proc/self/mounts', 'utf8').includes(` ${escaped} fuse.lanstore `)
    : undefined;
}

/** The package's own unmount is not used, because it puts the path into a shell command. */
async function unmount(folder: string): Promise<void> {
  await (process.platform === 'linux'
    ? promisify(execFile)('fusermount', ['-uz', '--', folder])
    : promisify(execFile)('umount', [folder]));
}

/** Creates the folder, or clears away a mount whose process was killed. Returns the folder's real path. */
async function prepareMountPoint(folder: string, state: string): Promise<string> {
  try {
    try {
      readdirSync(folder);
    } catch (error) {
      if (errnoOf(error) === 'ENOTCONN') await unmount(folder);
      else mkdirSync(folder, { recursive: true });
    }
    const real = realpathSync(folder);
    if (isMounted(real))
      throw new LanStoreError('busy', `The store is mounted on ${real} already.`);
    if (readdirSync(real).length > 0 || state.startsWith(real + sep))
      throw new LanStoreError(
        'exists',
        `${real} is not empty, and mounting would hide what it holds.`,
      );
    return real;
  } catch (error) {
    throw localFailure('write', folder, error);
  }
}

function handlersOf(drive: Drive, view: LiveView, top: string): object {
  const uid = process.getuid?.() ?? 0;
  const gid = process.getgid?.() ?? 0;
  const storePath = (path: string): string => normalizePath(top + path);
  const inodes = new Inodes();
  const statOf = (path: string, { type, size, mtimeMs: exact, executable }: Attributes): object => {
    const time = Math.max(0, exact);
    return {
      mode: MODES[type] | (executable ? 0o111 : 0),
      ino: inodes.numberOf(path),
      uid,
      gid,
      size,
      blksize: 128 * KIB,
      blocks: Math.ceil(size / 512),
      atime: time,
      mtime: time,
      ctime: time,
    };
  };
  /**
   * Adapts an async function to the binding, which passes a callback last. With `isCount`, the result is a count of
   * bytes, which takes the place of the status.
   */
  const handler =
    (work: (...all: never[]) => Promise<unknown>, isCount = false) =>
    (...all: unknown[]): void => {
      const done = all.pop() as Done;
      (async () => work(...(all as never[])))().then(
        (value) => (isCount ? done(value as number) : done(0, value)),
        (error: unknown) => {
          if (!hasCode(error, 'not-found', 'exists') && errnoOf(error) === undefined)
            view.session.warn(messageOf(error));
          done(errnoFor(error));
        },
      );
    };
  const refuse = (): Promise<never> => Promise.reject(systemError('EPERM'));
  /** ESTALE makes the kernel look the name up again and repeat the call, instead of relying on its cache. */
  const open = async (path: string, flags: number): Promise<number> => {
    if (inodes.takeStale(path)) throw systemError('ESTALE');
    return drive.open(storePath(path), flags).catch((error: unknown) => {
      throw errnoOf(error) === 'ENOENT' ? systemError('ESTALE') : error;
    });
  };
  return {
    getattr: handler(async (path: string) => statOf(path, await drive.attributes(storePath(path)))),
    readdir: handler(async (path: string) => ['.', '..', ...(await drive.list(storePath(path)))]),
    readlink: handler((path: string) => drive.readLink(storePath(path))),
    open: handler(open),
    create: handler((path: string, mode: number) => drive.create(storePath(path), mode)),
    read: handler(
      (_: string, handle: number, target: Buffer, length: number, position: number) =>
        drive.file(handle).read(target.subarray(0, length), position),
      true,
    ),
    write: handler(
      (path: string, handle: number, data: Buffer, length: number, position: number) => {
        inodes.noteChange(path);
        // The kernel's idea of where a file ends may be a version behind.
        const offset = handle >= APPEND_BIT ? undefined : position;
        return drive.file(handle % APPEND_BIT).write(data.subarray(0, length), offset);
      },
      true,
    ),
    flush: handler((_: string, handle: number) => drive.flush(handle)),
    fsync: handler((_: string, __: number, handle: number) => drive.sync(handle)),
    fsyncdir: handler((path: string) => view.flush(storePath(path))),
    release: handler((_: string, handle: number) => drive.release(handle)),
    truncate: handler((path: string, size: number) => {
      inodes.noteChange(path);
      return drive.truncate(storePath(path), size);
    }),
    ftruncate: handler((path: string, handle: number, size: number) => {
      inodes.noteChange(path);
      return drive.file(handle).truncate(size);
    }),
    // A time before 1970 arrives as a huge number.
    utimens: handler(async (path: string, _: number, mtimeMs: number) => {
      if (mtimeMs === TIME_OMITTED) return;
      if (mtimeMs === TIME_NOW) mtimeMs = Date.now();
      await drive.describe(storePath(path), { mtimeMs: mtimeMs < TIME_OMITTED ? mtimeMs : 0 });
    }),
    chmod: handler((path: string, mode: number) =>
      drive.describe(storePath(path), { executable: (mode & constants.S_IXUSR) !== 0 }),
    ),
    chown: handler(() => Promise.resolve()),
    mkdir: handler((path: string) => drive.makeFolder(storePath(path))),
    rmdir: handler((path: string) =>
      drive.removeFolder(storePath(path)).then(() => inodes.remove(path)),
    ),
    unlink: handler((path: string) =>
      drive.remove(storePath(path)).then(() => inodes.remove(path)),
    ),
    rename: handler((from: string, to: string) =>
      drive.rename(storePath(from), storePath(to)).then(() => inodes.move(from, to)),
    ),
    symlink: handler((target: string, path: string) => drive.makeSymlink(storePath(path), target)),
    link: handler(refuse),
    mknod: handler(refuse),
    statfs: handler(async () => {
      const { usedBytes, freeBytes } = await view.quota();
      const [blocks, free] = [usedBytes + freeBytes, freeBytes].map((bytes) =>
        Math.floor(bytes / STATFS_BLOCK_BYTES),
      );
      return {
        bsize: STATFS_BLOCK_BYTES,
        frsize: STATFS_BLOCK_BYTES,
        blocks,
        bfree: free,
        bavail: free,
        namemax: MAX_NAME_BYTES,
      };
    }),
  };
}
