import type { Readable, Writable } from 'node:stream';
import { buffer } from 'node:stream/consumers';
import { LanStoreError } from '../base/errors.js';
import { normalizePath } from '../base/paths.js';
import type { Operation } from '../protocol/records.js';
import type { ClusterStatus } from '../protocol/status.js';
import { Access } from './access.js';
import { createInvite, getSettings, type InviteOptions, setSetting } from './admin.js';
import { Downloader } from './download.js';
import { type FileInfo, toFileInfo } from './file-info.js';
import { entriesBelow, lookUp } from './listing.js';
import { get } from './local/get.js';
import { put } from './local/put.js';
import { PackReader } from './pack-reader.js';
import type { Abortable, Session } from './session.js';
import {
  type ReadOptions,
  readStream,
  writeFrom,
  type WriteOptions,
  writeStream,
} from './streams.js';
import type { TransferOptions, TransferReport } from './transfer.js';
import {
  drainNode,
  removeNode,
  scrub,
  type ScrubReport,
  setStanding,
  type WaitOptions,
} from './upkeep.js';
import type { Blocks } from './upload.js';
import { verify, type VerifyReport } from './verify.js';

export interface DiskUsage {
  path: string;
  bytes: number;
  files: number;
  folders: number;
}

export interface DiskFree {
  /** Of the nodes that are up, parity included. */
  capacityBytes: number;
  usedBytes: number;
  /** About how much more fits, after parity. */
  availableBytes: number;
  /** The size of all files. */
  logicalBytes: number;
}

/** A connection to a cluster. Remote paths are absolute, and failures are `LanStoreError`s. */
export class LanStore {
  readonly access: Access;
  readonly #session: Session;
  readonly #downloader: Downloader;
  readonly #beforeClose: (() => Promise<void>) | undefined;

  /** Use `connect`. */
  constructor(session: Session, beforeClose?: () => Promise<void>) {
    this.access = new Access(session);
    this.#session = session;
    this.#downloader = new Downloader(session, new PackReader(session));
    this.#beforeClose = beforeClose;
  }

  /** Stores a local file or tree, or several in a folder. What the report counts survives m failures and a power cut. */
  put(
    local: string | string[],
    remote: string,
    options: TransferOptions = {},
  ): Promise<TransferReport> {
    return put(this.#session, [local].flat(), remote, options);
  }

  /** Fetches a file or tree. A file appears under its name only whole and checked. */
  get(remote: string, local: string, options: TransferOptions = {}): Promise<TransferReport> {
    return get(this.#session, this.#downloader, remote, local, options);
  }

  /** Stores bytes, text or a stream of unknown length as a file's next version. */
  writeFile(
    path: string,
    content: Uint8Array | string | Blocks,
    options: WriteOptions = {},
  ): Promise<TransferReport> {
    const blocks =
      typeof content === 'string'
        ? [Buffer.from(content)]
        : content instanceof Uint8Array
          ? [content]
          : content;
    return writeFrom(this.#session, path, blocks, options);
  }

  readFile(path: string, options: ReadOptions = {}): Promise<Buffer> {
    return buffer(this.createReadStream(path, options));
  }

  createReadStream(path: string, options: ReadOptions = {}): Readable {
    return readStream(this.#session, this.#downloader, path, options);
  }

  createWriteStream(path: string, options: WriteOptions = {}): Writable {
    return writeStream(this.#session, path, options);
  }

  stat(path: string, { signal }: Abortable = {}): Promise<FileInfo> {
    return this.#session.within(signal, async (within) =>
      toFileInfo(await lookUp(this.#session, normalizePath(path), within)),
    );
  }

  /** A folder's entries by name, or a file itself. With `recursive`, level by level. */
  async *list(
    path: string,
    options: Abortable & { recursive?: boolean | undefined } = {},
  ): AsyncGenerator<FileInfo> {
    const scope = this.#session.scope(options.signal);
    try {
      const top = await lookUp(this.#session, normalizePath(path), scope.signal);
      const walk = { signal: scope.signal, descends: () => options.recursive === true };
      const all = top.entry.type === 'directory' ? entriesBelow(this.#session, top, walk) : [top];
      for await (const listed of all) yield toFileInfo(listed);
    } finally {
      scope.end();
    }
  }

  async mkdir(
    path: string,
    { parents = false, signal }: Abortable & { parents?: boolean | undefined } = {},
  ): Promise<void> {
    await this.#change({ kind: 'makeFolder', path: normalizePath(path), parents }, signal);
  }

  /** As mv does: into `to` if that is a folder, and otherwise in its place. */
  async move(from: string, to: string, { signal }: Abortable = {}): Promise<void> {
    const target = normalizePath(to);
    await this.#change(
      { kind: 'move', from: normalizePath(from), to: to.endsWith('/') ? `${target}/` : target },
      signal,
    );
  }

  /** A folder that is not empty needs `recursive`. */
  async remove(
    path: string,
    { recursive = false, signal }: Abortable & { recursive?: boolean | undefined } = {},
  ): Promise<void> {
    if (/\/\.\.?\/*$/.test(path))
      throw new LanStoreError(
        'invalid-argument',
        `${path} ends in . or .., and is not removed. Give the folder's own name.`,
      );
    await this.#change({ kind: 'remove', path: normalizePath(path), recursive }, signal);
  }

  async du(path: string, options: Abortable = {}): Promise<DiskUsage> {
    const { size, files = 1, folders = 0 } = await this.stat(path, options);
    return { path: normalizePath(path), bytes: size, files, folders };
  }

  async df(options: Abortable = {}): Promise<DiskFree> {
    const { nodes, availableBytes, logicalBytes } = await this.status(options);
    const up = nodes.filter(({ state }) => state === 'up');
    const total = (field: 'capacityBytes' | 'usedBytes'): number =>
      up.reduce((sum, node) => sum + node[field], 0);
    return {
      capacityBytes: total('capacityBytes'),
      usedBytes: total('usedBytes'),
      availableBytes,
      logicalBytes,
    };
  }

  async status({ signal }: Abortable = {}): Promise<ClusterStatus> {
    return (await this.#session.lookup('status', {}, signal)).status;
  }

  getSettings({ signal }: Abortable = {}): Promise<Record<string, string>> {
    return this.#session.within(signal, (within) => getSettings(this.#session, within));
  }

  setSetting(key: string, value: string, { signal }: Abortable = {}): Promise<void> {
    return this.#session.within(signal, (within) => setSetting(this.#session, key, value, within));
  }

  /** An invite for `lanstore serve --join`. */
  inviteNode(options: InviteOptions & { storageOnly?: boolean | undefined } = {}): Promise<string> {
    return createInvite(
      this.#session,
      { admits: options.storageOnly ? 'storage' : 'member', roles: [] },
      options,
    );
  }

  /** An invite for `login`, which adds a device of this user. The user is made now if there is none, and gets the roles now. */ inviteUser(
    name: string,
    options: InviteOptions & { roles?: string[] | undefined } = {},
  ): Promise<string> {
    return createInvite(
      this.#session,
      { admits: 'user', user: name, roles: options.roles ?? [] },
      options,
    );
  }

  /** Reads all files below a path and all their shards. Bad shards are then repaired. */
  verify(path: string, options: Omit<TransferOptions, 'recursive'> = {}): Promise<VerifyReport> {
    return verify(this.#session, path, options);
  }

  /** Has every node check all its shards. */
  scrub(options: WaitOptions = {}): Promise<ScrubReport> {
    return scrub(this.#session, options);
  }

  /** Moves a node's shards and its seat to the others. */
  drainNode(name: string, options: WaitOptions = {}): Promise<void> {
    return drainNode(this.#session, name, options);
  }

  undrainNode(name: string, options: Abortable = {}): Promise<void> {
    return setStanding(this.#session, name, 'active', options);
  }

  /** For good. With `force`, even if data that cannot be read now has shards on it. */
  removeNode(
    name: string,
    options: Omit<WaitOptions, 'wait'> & { force?: boolean | undefined } = {},
  ): Promise<void> {
    return removeNode(this.#session, name, options);
  }

  /** Aborts what is still running, and lets the process exit. */
  async close(): Promise<void> {
    await Promise.all([this.#beforeClose?.(), this.#session.close()]);
  }

  async #change(operation: Operation, signal: AbortSignal | undefined): Promise<void> {
    const commit = { operations: [operation], ends: false };
    const { refusals } = await this.#session.within(signal, (within) =>
      this.#session.link.change('publish', commit, within),
    );
    if (refusals[0]) throw new LanStoreError(refusals[0].code, refusals[0].message);
  }
}
