import type { Readable, Writable } from 'node:stream';
import { buffer } from 'node:stream/consumers';
import { LanStoreError } from '../base/errors.js';
import { formatUuid, parseUuidPath } from '../base/ids.js';
import { normalizePath } from '../base/paths.js';
import type { ClusterEvent, Sample, Span } from '../protocol/monitoring.js';
import type { ClusterStatus, Preview } from '../protocol/status.js';
import { Access } from './admin/access.js';
import { createInvite, getSettings, type InviteOptions, setSetting } from './admin/admin.js';
import type { Backend, Blocks, Change } from './backend/backend.js';
import { type FileInfo, toFileInfo } from './files/file-info.js';
import { copy } from './files/copy.js';
import { restore, trash, type TrashInfo, type VersionInfo, versions } from './files/history.js';
import { pathFor, sourceFor, tooLongToChange } from './backend/resolve.js';
import type { Walk } from './backend/entries.js';
import { get, type GetOptions } from './files/local/get.js';
import { put } from './files/local/put.js';
import { type EventOptions, readEvents, readHistory } from './admin/monitoring.js';
import { checkContent, findMutable, MutableFile } from './files/mutable-file.js';
import type { Offline } from './sync/offline/offline.js';
import { attach, expose, type ExposeOptions } from './outside/expose.js';
import type { Abortable, Session } from './cluster/session.js';
import {
  type ReadOptions,
  readStream,
  writeFrom,
  type WriteOptions,
  writeStream,
} from './files/streams.js';
import type { TransferOptions, TransferReport } from './backend/transfer.js';
import {
  collect,
  type CollectionReport,
  drainNode,
  preview,
  removeNode,
  scrub,
  type ScrubReport,
  setStanding,
  type WaitOptions,
} from './admin/maintenance.js';
import { verify, type VerifyReport } from './read/verify.js';
import { wake, type WakeReport, type WakeTarget } from './admin/wake.js';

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

/** What `connect` gives a store besides its backend. */
interface StoreParts {
  /** Both are undefined without a cache. `home` holds this device's keys. */
  offline: Offline | undefined;
  home: string | undefined;
  close(): Promise<void>;
}

/** A connection to a cluster. Remote paths are absolute, and failures are `LanStoreError`s. */
export class LanStore {
  readonly access: Access;
  readonly #session: Session;
  readonly #openFiles = new Set<MutableFile>();
  readonly #backend: Backend;
  readonly #parts: StoreParts;

  /** Use `connect`. */
  constructor(backend: Backend, parts: StoreParts) {
    this.access = new Access(backend.session);
    this.#session = backend.session;
    this.#backend = backend;
    this.#parts = parts;
  }

  /** It works from the cache and the journal. */
  get isOffline(): boolean {
    return this.#session.isOffline;
  }

  /** The journal, the pins, the cache and synced folders. */
  get offline(): Offline {
    if (this.#parts.offline) return this.#parts.offline;
    throw new LanStoreError('invalid-argument', 'This connection was opened without a cache.');
  }

  /** Stores a local file or tree, or several in a folder. What the report counts survives m failures and a power cut. */
  put(
    local: string | string[],
    remote: string,
    options: TransferOptions = {},
  ): Promise<TransferReport> {
    return put(this.#backend, [local].flat(), remote, options);
  }

  /** Fetches a file or tree. A file appears under its name only whole and checked. */
  get(remote: string, local: string, options: GetOptions = {}): Promise<TransferReport> {
    return get(this.#backend, remote, local, options);
  }

  /** Stores bytes, text or a stream of unknown length as a file's next version. */
  writeFile(
    path: string,
    content: Uint8Array | string | Blocks,
    options: WriteOptions = {},
  ): Promise<TransferReport> {
    const bytes = typeof content === 'string' ? Buffer.from(content) : content;
    return writeFrom(this.#backend, path, bytes, options);
  }

  readFile(path: string, options: Omit<ReadOptions, 'follow'> = {}): Promise<Buffer> {
    return buffer(this.createReadStream(path, options));
  }

  createReadStream(path: string, options: ReadOptions = {}): Readable {
    return readStream(this.#backend, path, options);
  }

  createWriteStream(path: string, options: WriteOptions = {}): Writable {
    return writeStream(
      (blocks, signal) => this.writeFile(path, blocks, { ...options, signal }),
      options.signal,
    );
  }

  /** For appends and writes at an offset. The file is made if there is none. */
  async open(typed: string, { signal }: Abortable = {}): Promise<MutableFile> {
    const { path, size } = await this.#session.within(signal, (within) =>
      findMutable(this.#backend, typed, within),
    );
    const forget = (): void => void this.#openFiles.delete(file);
    const file = new MutableFile(this.#backend, path, size, signal, forget);
    this.#openFiles.add(file);
    void file.failure.then(forget);
    return file;
  }

  /** The bytes stay together, whoever else appends. */
  async appendFile(
    path: string,
    data: Uint8Array | string,
    options: Abortable = {},
  ): Promise<void> {
    checkContent(data);
    const file = await this.open(path, options);
    await Promise.all([file.append(data), file.close()]);
  }

  stat(
    path: string,
    { version, signal }: Abortable & { version?: number | undefined } = {},
  ): Promise<FileInfo> {
    return this.#session.within(signal, async (within) =>
      toFileInfo(await this.#backend.lookUp({ path, version }, within)),
    );
  }

  /** A folder's entries by name, or a file itself. With `recursive`, level by level. */
  async *list(
    path: string,
    options: Abortable & { recursive?: boolean | undefined } = {},
  ): AsyncGenerator<FileInfo> {
    const scope = this.#session.scope(options.signal);
    try {
      const top = await this.#backend.lookUp({ path }, scope.signal);
      const walk: Walk = {
        signal: scope.signal,
        descends: () => options.recursive === true,
        onGap: (_, { message }) => this.#session.warn(message),
      };
      const all = top.entry.type === 'directory' ? this.#backend.entriesBelow(top, walk) : [top];
      for await (const listed of all) yield toFileInfo(listed);
    } finally {
      scope.end();
    }
  }

  async mkdir(
    path: string,
    { parents = false, signal }: Abortable & { parents?: boolean | undefined } = {},
  ): Promise<void> {
    await this.#change(path, signal, (own) => ({ kind: 'makeFolder', path: own, parents }));
  }

  /** As mv does: into `to` if that is a folder, and otherwise in its place. */
  async move(from: string, to: string, { signal }: Abortable = {}): Promise<void> {
    const typed = await this.#session.within(signal, (within) =>
      pathFor(this.#backend, to, within),
    );
    const target = normalizePath(typed);
    await this.#change(from, signal, (path) => ({
      kind: 'move',
      path,
      to: typed.endsWith('/') ? `${target}/` : target,
    }));
  }

  /** To the trash. A folder that is not empty needs `recursive`. */
  async remove(
    path: string,
    { recursive = false, signal }: Abortable & { recursive?: boolean | undefined } = {},
  ): Promise<void> {
    if (/\/\.\.?\/*$/.test(path))
      throw new LanStoreError(
        'invalid-argument',
        `${path} ends in . or .., and is not removed. Give the folder's own name.`,
      );
    const id = parseUuidPath(path);
    if (id && (await this.stat(path, { signal })).id !== formatUuid(id))
      throw new LanStoreError(
        'invalid-argument',
        `${path} is one version, and only a whole file can be removed. The settings versions.keep and versions.max drop old ones.`,
      );
    await this.#change(path, signal, (own) => ({ kind: 'remove', path: own, recursive }));
  }

  /** Names its target as cp does, and moves no data. */
  copy(from: string, to: string, options: GetOptions = {}): Promise<TransferReport> {
    return this.#session.within(options.signal, (signal) =>
      copy(this.#backend, from, to, { ...options, signal }),
    );
  }

  /** Serves a local file or folder at a path, in place, until it is aborted. The name stays until it is removed. */
  expose(local: string, path: string, options: ExposeOptions = {}): Promise<never> {
    return expose(this.#backend, local, path, this.#parts.home, options);
  }

  /** The same for a WebDAV server, which the leader then talks to. It needs the role admin. */
  attach(url: string, path: string, { signal }: Abortable = {}): Promise<void> {
    return this.#session.within(signal, (within) => attach(this.#backend, url, path, within));
  }

  /** Oldest first. Also of a file that is in the trash. */
  versions(path: string, { signal }: Abortable = {}): Promise<VersionInfo[]> {
    return versions(this.#session, path, signal);
  }

  /** What has been removed at or below a path, oldest first. */
  trash(path = '/', { signal }: Abortable = {}): AsyncGenerator<TrashInfo> {
    return trash(this.#session, path, signal);
  }

  /** Brings back what was removed there last, or makes an old version the newest. Returns its path, which has a number if the name was taken. */
  restore(
    path: string,
    { version, signal }: Abortable & { version?: number | undefined } = {},
  ): Promise<string> {
    return this.#session.within(signal, (within) => restore(this.#backend, path, version, within));
  }

  async du(path: string, options: Abortable = {}): Promise<DiskUsage> {
    const info = await this.stat(path, options);
    if (info.restricted)
      this.#session.warn(
        `You may read only parts of ${info.path}, and those are not counted. Ask for each.`,
      );
    return {
      path: info.path,
      bytes: info.size,
      files: info.files ?? 1,
      folders: info.folders ?? 0,
    };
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

  /** What has happened to the cluster, newest first. */
  readEvents(options: EventOptions & Abortable = {}): Promise<ClusterEvent[]> {
    return readEvents(this.#session, options);
  }

  /** The cluster's figures over time, oldest first. */
  readHistory(span: Span, { signal }: Abortable = {}): Promise<Sample[]> {
    return readHistory(this.#session, span, signal);
  }

  getSettings({ signal }: Abortable = {}): Promise<Record<string, string>> {
    return getSettings(this.#session, signal);
  }

  setSetting(key: string, value: string, { signal }: Abortable = {}): Promise<void> {
    return setSetting(this.#session, key, value, signal);
  }

  /** What setting this code would bring. Undefined if the leader's release is too old to tell. */
  previewCode(code: string, { signal }: Abortable = {}): Promise<Preview | undefined> {
    return preview(this.#session, { kind: 'code', code }, signal);
  }

  /** An invite for `lanstore serve --join`. */
  inviteNode(options: InviteOptions & { storageOnly?: boolean | undefined } = {}): Promise<string> {
    return createInvite(
      this.#session,
      { admits: options.storageOnly ? 'storage' : 'member', roles: [] },
      options,
    );
  }

  /** An invite for `login`, which adds a device of this user. The user is made now if there is none, and gets the roles now. */
  inviteUser(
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

  /** Frees now what has expired, and compacts packs. */
  gc(options: WaitOptions = {}): Promise<CollectionReport> {
    return collect(this.#session, options);
  }

  /** Sends Wake-on-LAN. By default to the machines that a quorum or unreadable files need. */
  wake(options: WakeTarget & Abortable = {}): Promise<WakeReport> {
    return wake(this.#session, options);
  }

  /** What draining or removing a node would bring. Undefined if the leader's release is too old to tell. */
  previewRetirement(
    name: string,
    standing: 'draining' | 'removed',
    { signal }: Abortable = {},
  ): Promise<Preview | undefined> {
    return preview(this.#session, { kind: 'standing', name, standing }, signal);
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

  /** Closes the files that are open, aborts what else is running, and lets the process exit. */
  async close(): Promise<void> {
    try {
      await Promise.all([...this.#openFiles].map((file) => file.close()));
    } finally {
      await this.#parts.close();
    }
  }

  async #change(
    typed: string,
    signal: AbortSignal | undefined,
    make: (path: string) => Change,
  ): Promise<void> {
    await this.#session.within(signal, async (within) => {
      const { path, entry } = await sourceFor(this.#backend, typed, within);
      const made = make(path);
      if (entry && made.kind !== 'move' && made.kind !== 'remove') throw tooLongToChange(path);
      if (entry) Object.assign(made, { entry });
      await this.#backend.change(made, within);
    });
  }
}
