/**
 * The first half of a round: sends what differs between the local folder and the base. A `Push` lives for that round.
 *
 * Every operation carries a guard, so the cluster merges it with what others have done, as it does a journal's. The
 * base records a change only once the cluster has committed it. Removals that look like an accident stop the sync.
 */
import { LanStoreError, present } from '../../../base/errors.js';
import { createHasher } from '../../../base/hash.js';
import { parseUuidPath } from '../../../base/ids.js';
import { MAX_PATH_BYTES } from '../../../base/limits.js';
import type { Guard, MergeNote } from '../../../protocol/operations.js';
import type { Entry } from '../../../protocol/records.js';
import type { Blocks, Change, FileSource, Sink } from '../../backend/backend.js';
import { conflictOf } from '../conflict.js';
import { fileSource, hashFile } from '../../files/local/source-file.js';
import type { OperationOutcome, OutcomeListener, PendingOperation } from '../../write/publisher.js';
import { saveAll } from '../../write/saver.js';
import { uploadDurably } from '../../write/acknowledge.js';
import { type SyncedItem, isAmong, isBelow, parentKey } from './sync-base.js';
import { remotePathOf, type SyncRound, saveBase, versionsIfAny } from './round.js';
import { type ScannedItem, diskFieldsOf } from './scan.js';

/** More removed files than this, and more than half of all, look like an accident. */
const MAX_UNCONFIRMED_REMOVALS = 20;

export class Push {
  /** The keys that the cluster has refused. */
  readonly refused = new Set<string>();
  /** By remote path: what the base is to record once the cluster has taken it. A file is here once it has been read. */
  readonly #sent = new Map<string, { key: string; synced: SyncedItem }>();

  constructor(
    private readonly round: SyncRound,
    private readonly author: Buffer,
  ) {}

  async run(allowsMassRemoval: boolean): Promise<void> {
    if (!allowsMassRemoval) this.#checkRemovals();
    try {
      await this.#sendMoves('directory');
      await this.#sendMoves('file');
      await this.#sendRemovals();
      await this.#sendChanges();
    } finally {
      await saveBase(this.round, { syncsFiles: true });
    }
  }

  #missing(): [string, SyncedItem][] {
    const { base, onDisk, skipped } = this.round;
    return [...base.items].filter(
      ([key, { type }]) => onDisk.get(key)?.type !== type && !isAmong(key, skipped),
    );
  }

  #checkRemovals(): void {
    const { base, onDisk, top } = this.round;
    const identities = new Set([...onDisk.values()].flatMap(({ identity }) => identity || []));
    const gone = this.#missing().filter(
      ([, { type, identity }]) => type !== 'directory' && !identities.has(identity),
    );
    const fileCount = [...base.items.values()].filter(({ type }) => type !== 'directory').length;
    const occupied = new Set(
      [...onDisk.keys()].flatMap((key) => (key === '' ? [] : parentKey(key))),
    );
    // A drive that is not mounted leaves another folder in its place, which is empty.
    const bare = new Set<string>();
    for (const [key, { type, identity }] of onDisk)
      if (type === 'directory' && !occupied.has(key))
        if (key === '' || base.items.get(key)?.identity !== identity) bare.add(key);
    const looksAccidental =
      base.items.get('')?.identity !== onDisk.get('')?.identity ||
      gone.some(([key]) => isAmong(parentKey(key), bare)) ||
      (gone.length > MAX_UNCONFIRMED_REMOVALS && 2 * gone.length > fileCount);
    if (gone.length === 0 || !looksAccidental) return;
    throw new LanStoreError(
      'invalid-argument',
      `${present(onDisk.get('')).local} has lost ${gone.length === fileCount ? 'all its files' : `${gone.length} of its ${fileCount} files`}, such as ${present(gone[0])[0].slice(1)}. Nothing has been synced. ` +
        `If a drive is unplugged, plug it in. To remove them from ${top} too, add --allow-delete. To fetch them again, add --reset.`,
    );
  }

  /** Sends as moves the items that have only been renamed, so that they keep their history and their grants. */
  async #sendMoves(type: Entry['type']): Promise<void> {
    const { base, onDisk, skipped } = this.round;
    const sources = new Map<string, string>();
    for (const [key, known] of this.#missing())
      if (known.type === type && known.identity && known.entry && !onDisk.has(key))
        sources.set(known.identity, key);
    const moves: { from: string; to: string; item: ScannedItem }[] = [];
    const flush = async (): Promise<void> => {
      const some = moves.splice(0);
      const outcomes = await this.#publish(
        some.map(({ from, item }) => ({
          kind: 'move',
          path: remotePathOf(this.round, from),
          to: remotePathOf(this.round, item.path),
          guard: this.#guardOf(from),
        })),
      );
      some.forEach(({ from, to }, at) => {
        const { refusal, note } = outcomes[at] ?? {};
        if (refusal) for (const key of [from, to]) this.#skipRefused(key);
        // An item that someone else has removed leaves the base, and so is sent as new.
        else base.move(from, note?.kind === 'skipped' ? undefined : to);
      });
    };
    for (const [to, item] of onDisk) {
      const from =
        item.type === type && !base.items.has(to) && !isAmong(to, skipped)
          ? sources.get(item.identity)
          : undefined;
      if (from === undefined || !base.items.has(from) || isBelow(to, from)) continue;
      sources.delete(item.identity);
      if (!this.#fits(item)) {
        // The item's old path must not count as removed.
        for (const key of [from, to]) skipped.add(key);
        continue;
      }
      moves.push({ from, to, item });
      // A folder's move changes the keys of all that it holds, so it is sent before the next is looked for.
      if (type === 'directory') await flush();
    }
    await flush();
  }

  /** Whether an item's remote path is within the limit. One that is not is reported. */
  #fits({ local, path }: ScannedItem): boolean {
    if (Buffer.byteLength(remotePathOf(this.round, path)) <= MAX_PATH_BYTES) return true;
    const message = `Cannot store ${local}: its path would be longer than ${MAX_PATH_BYTES} bytes.`;
    this.round.tracker.leaveOut(local, new LanStoreError('limit-exceeded', message));
    return false;
  }

  async #sendRemovals(): Promise<void> {
    const missing = new Map(this.#missing());
    const tops = [...missing.keys()].filter((key) => key !== '' && !missing.has(parentKey(key)));
    const outcomes = await this.#publish(
      tops.map((key) => ({
        kind: 'remove',
        path: remotePathOf(this.round, key),
        recursive: true,
        guard: this.#guardOf(key),
      })),
    );
    tops.forEach((key, at) => outcomes[at]?.refusal && this.#skipRefused(key));
    for (const key of missing.keys())
      if (!isAmong(key, this.round.skipped)) this.round.base.set(key, undefined);
  }

  async #sendChanges(): Promise<void> {
    const { remote, base, onDisk, skipped, tracker, signal } = this.round;
    const changed: [string, ScannedItem][] = [];
    const { wasPulling } = base;
    for (const [key, item] of onDisk)
      if (
        key !== '' &&
        !isAmong(key, skipped) &&
        (await this.#hasChanged(key, item)) &&
        !(wasPulling && (await this.#wasFetched(key, item)))
      )
        changed.push([key, item]);
    if (changed.length === 0) return;
    tracker.expect(
      changed.reduce((sum, [, { type, size }]) => sum + (type === 'file' ? size : 0), 0),
    );
    const onOutcome: OutcomeListener = (operation, { refusal, note }) => {
      const { key, synced } = present(this.#sent.get(operation.path));
      if (refusal) return this.#skipRefused(key);
      base.set(key, synced);
      this.#count(operation, note);
    };
    const options = { signal, journal: { id: this.author }, onOutcome };
    await saveAll(remote, tracker, options, async (sink) => {
      for (const [key, item] of changed)
        if (this.#fits(item)) await this.#sendItem(sink, key, item);
        else skipped.add(key);
    });
  }

  #sendItem(sink: Sink, key: string, item: ScannedItem): Promise<void> {
    const { base, skipped, tracker } = this.round;
    const path = remotePathOf(this.round, item.path);
    const guard = this.#guardOf(key);
    const fields = { entry: null, slot: 0, ...base.items.get(key), ...diskFieldsOf(item) };
    // Only a listing tells which version these bytes have become.
    const onRead = (hash: Buffer | null): void =>
      void this.#sent.set(path, { key, synced: { ...fields, hash, version: null } });
    const leaveOut = (local: string, error: LanStoreError): void => {
      skipped.add(key);
      tracker.leaveOut(local, error);
    };
    const { type, local, target, mtimeMs } = item;
    if (type === 'file') {
      const source = fileSource({ local, remote: path }, false, { leaveOut });
      return sink.addFile({ ...hashing(source, onRead), guard });
    }
    onRead(null);
    if (target === null) return sink.add({ kind: 'makeFolder', path, guard, parents: true });
    return sink.add({ kind: 'putSymlink', path, guard, target, mtimeMs });
  }

  async #hasChanged(key: string, item: ScannedItem): Promise<boolean> {
    const { base } = this.round;
    const known = base.items.get(key);
    if (
      known?.type !== item.type ||
      known.target !== item.target ||
      known.executable !== item.executable
    )
      return true;
    if (item.type === 'file' && known.stamp !== item.stamp) {
      const hash = await this.#hashOf(item);
      if (!hash || !known.hash?.equals(hash)) return true;
    }
    if (known.stamp !== item.stamp || known.identity !== item.identity)
      base.set(key, { ...known, ...diskFieldsOf(item) });
    return false;
  }

  /**
   * Whether a file equals one of its remote versions, in content and to the millisecond. It was then written by a
   * pull that was killed, and is no edit of the user's.
   */
  async #wasFetched(key: string, item: ScannedItem): Promise<boolean> {
    const { base } = this.round;
    const known = base.items.get(key);
    const path = remotePathOf(this.round, item.path);
    const all = item.type === 'file' ? await versionsIfAny(this.round, path) : [];
    const alike = all.filter(
      ({ size, mtime }) => size === item.size && mtime.getTime() === item.mtimeMs,
    );
    const hash = alike.length > 0 ? await this.#hashOf(item) : undefined;
    const version = alike.find(({ blake3 }) => blake3 === hash?.toString('hex'));
    if (!version || !hash) return false;
    base.set(key, {
      entry: known?.entry ?? null,
      slot: known?.slot ?? 0,
      ...diskFieldsOf(item),
      hash,
      version: present(parseUuidPath(`uuid:${version.id}`)),
    });
    return true;
  }

  /** Undefined if the file cannot be read. */
  async #hashOf({ local }: ScannedItem): Promise<Buffer | undefined> {
    return (await hashFile(local, this.round.signal).catch(() => undefined))?.hasher.digestBuffer();
  }

  #guardOf(key: string): Guard {
    const known = this.round.base.items.get(key);
    return {
      tag: 0,
      entry: known?.entry ?? undefined,
      version: known?.version ?? undefined,
      slot: known?.slot ?? 0,
      isNew: true,
    };
  }

  async #publish(operations: Change[]): Promise<OperationOutcome[]> {
    const { remote, tracker, signal } = this.round;
    const outcomes: OperationOutcome[] = [];
    const onOutcome: OutcomeListener = (operation, outcome) => {
      const { kind, path } = operation;
      const { refusal, note } = outcome;
      outcomes.push(outcome);
      if (!refusal) return this.#count(operation, note);
      const message = `Cannot ${kind} ${path}: ${refusal.message}`;
      tracker.leaveOut(path, new LanStoreError(refusal.code, message));
    };
    const options = { signal, journal: { id: this.author }, onOutcome };
    await uploadDurably(remote.session, options, async (upload) => {
      for (const operation of operations) await upload.add(operation);
    });
    return outcomes;
  }

  #count(operation: PendingOperation, note: MergeNote | undefined): void {
    this.round.tracker.counts.sent++;
    if (note) this.round.tracker.tell(conflictOf(operation, note));
  }

  #skipRefused(key: string): void {
    this.round.skipped.add(key);
    this.refused.add(key);
  }
}

/** Wraps a source so that `onRead` gets the checksum of each complete reading. */
function hashing(source: FileSource, onRead: (hash: Buffer) => void): FileSource {
  async function* hashed(blocks: Blocks): AsyncGenerator<Uint8Array> {
    const hasher = createHasher();
    for await (const block of blocks) {
      hasher.update(Buffer.from(block.buffer, block.byteOffset, block.length));
      yield block;
    }
    onRead(hasher.digestBuffer());
  }
  return {
    ...source,
    read: (space, use) => source.read(space, (blocks, facts) => use(hashed(blocks), facts)),
  };
}
