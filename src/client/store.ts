/**
 * The library's `LanStore`: one method for each thing that a user can do. Each method hands its work to a module that
 * operates on the backend or the session.
 *
 * `connect` makes the store, and the user closes it. Its only state is the set of open files, which `close` publishes
 * before it closes the session.
 */
import type { Readable, Writable } from 'node:stream';
import { buffer } from 'node:stream/consumers';
import { LanStoreError } from '../base/errors.js';
import { formatUuid, parseUuidPath } from '../base/ids.js';
import { normalizePath } from '../base/paths.js';
import type { AvailabilityReport, FolderPolicy, PolicyPreview } from '../protocol/availability.js';
import type { ClusterEvent, Sample, Span } from '../protocol/monitoring.js';
import type { ClusterStatus, Preview } from '../protocol/status.js';
import type { StopReport } from '../protocol/stop-report.js';
import { Access } from './admin/access.js';
import { createInvite, getSettings, type InviteOptions, setSetting } from './admin/admin.js';
import {
  changePolicy,
  getPolicy,
  listPolicies,
  type PolicyOptions,
  previewPolicy,
  readAvailability,
} from './admin/availability.js';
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
  preview,
  scrub,
  type ScrubReport,
  type WaitOptions,
} from './admin/maintenance.js';
import {
  canStop,
  drainNode,
  type NodeSelection,
  previewRetirement,
  removeNode,
  type RetirementPreview,
  setStanding,
} from './admin/retirement.js';
import { verify, type VerifyReport } from './read/verify.js';
import { wake, type WakeReport, type WakeTarget } from './admin/wake.js';

/** The result of `du`: how much is stored at and below a path. */
export interface DiskUsage {
  path: string;
  bytes: number;
  files: number;
  folders: number;
}

/** The result of `df`: the space of the whole cluster. */
export interface DiskFree {
  /** The capacity and the use are those of the nodes that are up, and include parity. */
  capacityBytes: number;
  usedBytes: number;
  /** About this much more data fits, once its parity is allowed for. */
  availableBytes: number;
  /** This is the sum of the sizes of all files. */
  logicalBytes: number;
}

/** What `connect` gives a store besides its backend. */
interface StoreParts {
  /** It is undefined without a cache. */
  offline: Offline | undefined;
  /** The folder that holds this device's keys. It is undefined without a cache. */
  home: string | undefined;
  close(): Promise<void>;
}

/** A `LanStore` is a connection to a cluster. Remote paths are absolute, and every failure is a `LanStoreError`. */
export class LanStore {
  /** Manages users, roles, devices, grants and tokens, and reads the audit. */
  readonly access: Access;
  readonly #session: Session;
  readonly #openFiles = new Set<MutableFile>();
  readonly #backend: Backend;
  readonly #parts: StoreParts;

  /** Call `connect` to get a store. */
  constructor(backend: Backend, parts: StoreParts) {
    this.access = new Access(backend.session);
    this.#session = backend.session;
    this.#backend = backend;
    this.#parts = parts;
  }

  /** Tells whether the store was opened offline, and so works only from the cache and the journal. */
  get isOffline(): boolean {
    return this.#session.isOffline;
  }

  /** Manages the journal, the pins, the cache and synced folders. It throws if the store has no cache. */
  get offline(): Offline {
    if (this.#parts.offline) return this.#parts.offline;
    throw new LanStoreError('invalid-argument', 'This connection was opened without a cache.');
  }

  /**
   * Stores a local file or tree, or several of them in a folder. Everything that the report counts survives the failure
   * of m machines and a power cut.
   */
  put(
    local: string | string[],
    remote: string,
    options: TransferOptions = {},
  ): Promise<TransferReport> {
    return put(this.#backend, [local].flat(), remote, options);
  }

  /** Fetches a file or tree. A file appears under its local name only once it is complete and checked. */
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

  /** Reads a file, or a range of it, into memory. */
  readFile(path: string, options: Omit<ReadOptions, 'follow'> = {}): Promise<Buffer> {
    return buffer(this.createReadStream(path, options));
  }

  /** Reads a file, or a range of it, as a stream. */
  createReadStream(path: string, options: ReadOptions = {}): Readable {
    return readStream(this.#backend, path, options);
  }

  /** Returns a stream that stores a file's next version. It emits `finish` once the file is durable. */
  createWriteStream(path: string, options: WriteOptions = {}): Writable {
    return writeStream(
      (blocks, signal) => this.writeFile(path, blocks, { ...options, signal }),
      options.signal,
    );
  }

  /** Opens a file for appends and writes at an offset. A missing file is created when it is first flushed or closed. */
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

  /** Appends to a file, and creates it if it is missing. The bytes stay together, whoever else appends. */
  async appendFile(
    path: string,
    data: Uint8Array | string,
    options: Abortable = {},
  ): Promise<void> {
    checkContent(data);
    const file = await this.open(path, options);
    await Promise.all([file.append(data), file.close()]);
  }

  /** Describes a file, folder or symlink, or with `version` an earlier version of a file. */
  stat(
    path: string,
    { version, signal }: Abortable & { version?: number | undefined } = {},
  ): Promise<FileInfo> {
    return this.#session.within(signal, async (within) =>
      toFileInfo(await this.#backend.lookUp({ path, version }, within)),
    );
  }

  /** Lists a folder's entries by name, or yields a file itself. With `recursive`, it lists the tree level by level. */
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

  /** Makes a folder. With `parents`, it also makes missing folders above it, and accepts one that exists. */
  async mkdir(
    path: string,
    { parents = false, signal }: Abortable & { parents?: boolean | undefined } = {},
  ): Promise<void> {
    await this.#change(path, signal, (own) => ({ kind: 'makeFolder', path: own, parents }));
  }

  /** Moves or renames as `mv` does: into `to` if that is a folder, and otherwise to the path `to`. */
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

  /** Moves a file or folder to the trash. A folder that is not empty needs `recursive`. */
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

  /** Copies within the store, and names the target as `cp` does. No data moves, unless an outside path is involved. */
  copy(from: string, to: string, options: GetOptions = {}): Promise<TransferReport> {
    return this.#session.within(options.signal, (signal) =>
      copy(this.#backend, from, to, { ...options, signal }),
    );
  }

  /**
   * Serves a local file or folder at a path, without storing it, until the signal aborts. The path stays in the store
   * until it is removed.
   */
  expose(local: string, path: string, options: ExposeOptions = {}): Promise<never> {
    return expose(this.#backend, local, path, this.#parts.home, options);
  }

  /** Attaches a WebDAV server at a path. The leader then talks to that server. It needs the role admin. */
  attach(url: string, path: string, { signal }: Abortable = {}): Promise<void> {
    return this.#session.within(signal, (within) => attach(this.#backend, url, path, within));
  }

  /** Lists a file's versions, oldest first. It also works for a file in the trash. */
  versions(path: string, { signal }: Abortable = {}): Promise<VersionInfo[]> {
    return versions(this.#session, path, signal);
  }

  /** Lists what has been removed at or below a path, oldest first. */
  trash(path = '/', { signal }: Abortable = {}): AsyncGenerator<TrashInfo> {
    return trash(this.#session, path, signal);
  }

  /**
   * Brings back what was last removed from a path, or with `version` makes an old version the newest. It returns the
   * restored path, which gets a number if the name was taken.
   */
  restore(
    path: string,
    { version, signal }: Abortable & { version?: number | undefined } = {},
  ): Promise<string> {
    return this.#session.within(signal, (within) => restore(this.#backend, path, version, within));
  }

  /** Counts the bytes, files and folders at a path. */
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

  /** Reports the cluster's capacity and free space. */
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

  /** Reports the state of the cluster, its nodes and its data. */
  async status({ signal }: Abortable = {}): Promise<ClusterStatus> {
    return (await this.#session.lookup('status', {}, signal)).status;
  }

  /** Lists what has happened to the cluster, newest first. */
  readEvents(options: EventOptions & Abortable = {}): Promise<ClusterEvent[]> {
    return readEvents(this.#session, options);
  }

  /** Returns samples of the cluster's figures over an hour, a day or a month, oldest first. */
  readHistory(span: Span, { signal }: Abortable = {}): Promise<Sample[]> {
    return readHistory(this.#session, span, signal);
  }

  /** Returns the cluster's settings, as `lanstore config` shows them. */
  getSettings({ signal }: Abortable = {}): Promise<Record<string, string>> {
    return getSettings(this.#session, signal);
  }

  /** Changes one of the cluster's settings. The value is written as for `lanstore config set`. */
  setSetting(key: string, value: string, { signal }: Abortable = {}): Promise<void> {
    return setSetting(this.#session, key, value, signal);
  }

  /** Tells what setting this erasure code would do. It returns undefined if the leader's release is too old to tell. */
  previewCode(code: string, { signal }: Abortable = {}): Promise<Preview | undefined> {
    return preview(this.#session, { kind: 'code', code }, signal);
  }

  /** Reports which files at and below a path can be read now and by the hour of the week, and what more would cost. */
  availability(path = '/', { signal }: Abortable = {}): Promise<AvailabilityReport> {
    return readAvailability(this.#backend, path, signal);
  }

  /** Returns the policy that holds for a path: its own, an inherited one or the default. */
  getPolicy(path: string, { signal }: Abortable = {}): Promise<FolderPolicy> {
    return getPolicy(this.#backend, path, signal);
  }

  /** Lists the folders that have a policy of their own, and that the user may read. */
  listPolicies({ signal }: Abortable = {}): Promise<FolderPolicy[]> {
    return listPolicies(this.#backend, signal);
  }

  /** Tells what `setPolicy` would cost, or without a policy `unsetPolicy`. It fails where they would. */
  previewPolicy(
    path: string,
    policy: PolicyOptions | undefined,
    { signal }: Abortable = {},
  ): Promise<PolicyPreview> {
    return previewPolicy(this.#backend, path, policy, signal);
  }

  /** Gives a folder and all below it a policy, and returns the costs. The data follows in the background. */
  setPolicy(
    path: string,
    policy: PolicyOptions,
    { signal }: Abortable = {},
  ): Promise<PolicyPreview> {
    // The copy keeps a missing policy, as plain JavaScript may pass it, from taking the folder's own away.
    return changePolicy(this.#backend, path, { ...policy }, signal);
  }

  /** Takes a folder's own policy away, so that it inherits one again. */
  unsetPolicy(path: string, { signal }: Abortable = {}): Promise<PolicyPreview> {
    return changePolicy(this.#backend, path, undefined, signal);
  }

  /** Creates an invite for `lanstore serve --join`. */
  inviteNode(options: InviteOptions & { storageOnly?: boolean | undefined } = {}): Promise<string> {
    return createInvite(
      this.#session,
      { admits: options.storageOnly ? 'storage' : 'member', roles: [] },
      options,
    );
  }

  /**
   * Creates an invite for `login`, which adds a device for this user. A user who does not exist is created at once, and
   * the roles are also given at once.
   */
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

  /** Reads and checks all files at or below a path, and all their shards. Bad shards are reported for repair. */
  verify(path: string, options: Omit<TransferOptions, 'recursive'> = {}): Promise<VerifyReport> {
    return verify(this.#session, path, options);
  }

  /** Makes every node check all its shards. */
  scrub(options: WaitOptions = {}): Promise<ScrubReport> {
    return scrub(this.#session, options);
  }

  /** Frees what has expired now, without waiting for the next collection, and compacts packs. */
  gc(options: WaitOptions = {}): Promise<CollectionReport> {
    return collect(this.#session, options);
  }

  /** Sends Wake-on-LAN packets. By default they go to the machines that a quorum, unreadable files or writes need. */
  wake(options: WakeTarget & Abortable = {}): Promise<WakeReport> {
    return wake(this.#session, options);
  }

  /** Tells whether every file stays readable and writes go on, if these nodes are shut down together now. */
  canStop(nodes: NodeSelection, { signal }: Abortable = {}): Promise<StopReport> {
    return canStop(this.#session, nodes, signal);
  }

  /**
   * Tells what draining or removing nodes would do. For one name, it returns undefined if the leader's release is too
   * old to tell.
   */
  previewRetirement(
    nodes: NodeSelection,
    standing: 'draining' | 'removed',
    { signal }: Abortable = {},
  ): Promise<RetirementPreview | undefined> {
    return previewRetirement(this.#session, nodes, standing, signal);
  }

  /** Moves the shards of nodes to the other nodes, and hands over the votes of any voters. */
  drainNode(nodes: NodeSelection, options: WaitOptions = {}): Promise<void> {
    return drainNode(this.#session, nodes, options);
  }

  /** Stops draining nodes, so that they take shards again. A replaced node that is named gets its place back. */
  async undrainNode(nodes: NodeSelection, options: Abortable = {}): Promise<void> {
    await setStanding(this.#session, nodes, 'active', options);
  }

  /**
   * Removes nodes for good, and first drains those that are up. With `force`, they are removed even if they hold shards
   * of data that cannot be read now.
   */
  removeNode(
    nodes: NodeSelection,
    options: Omit<WaitOptions, 'wait'> & { force?: boolean | undefined } = {},
  ): Promise<void> {
    return removeNode(this.#session, nodes, options);
  }

  /** Closes the open files, aborts everything else that is running, and lets the process exit. */
  async close(): Promise<void> {
    try {
      await Promise.all([...this.#openFiles].map((file) => file.close()));
    } finally {
      await this.#parts.close();
    }
  }

  /** Resolves a path as the user typed it, and applies the change that `make` builds for it. */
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
