/**
 * Sends the journal to the cluster in numbered batches. A `Replay` lives for one run, under the journal's lock.
 *
 * A batch's number is saved before it is sent. The cluster applies each number once and remembers the outcome, so a
 * client that was killed asks again and gets the same answer. A refused change stays in the journal, and so does
 * every change that builds on it.
 */
import { isDeepStrictEqual } from 'node:util';
import { hasCode, LanStoreError, present } from '../../../base/errors.js';
import { KIB, MIB } from '../../../base/limits.js';
import { isWithin, nameKey, pathOf, splitPath } from '../../../base/paths.js';
import type { ResponseOf } from '../../../protocol/calls.js';
import type { LinkFile, MergeNote } from '../../../protocol/operations.js';
import type { FileSource } from '../../backend/backend.js';
import { type Conflict, conflictOf } from '../conflict.js';
import { createYielder } from '../../files/local/yielder.js';
import { localFailure } from '../../files/local/failures.js';
import type { Remote } from '../../remote.js';
import { saveAll } from '../../write/saver.js';
import { TransferTracker } from '../../backend/transfer.js';
import { pathsUnderAlways } from './always-paths.js';
import { Cache } from './cache.js';
import { TouchedPaths } from './touched-paths.js';
import { JournalFile, type JournalOperation, pathsOf, type JournalRecord } from './journal.js';
import { OutsideReplay } from './outside-replay.js';

const MAX_BATCH = { changes: 256, passedOver: 1000, bytes: 64 * MIB, pathBytes: 128 * KIB };
/** The first try of a change shares stored bytes, and the later ones send its file whole. */
const MAX_TRIES = 3;

const NOT_TAKEN = new LanStoreError('outdated', 'The cluster has not taken it. Try again.');
const BUILDS_ON_REFUSED = new LanStoreError('denied', 'It builds on a change that was refused.');

export interface ReplayParts {
  remote: Remote;
  journal: JournalFile;
  cache: Cache;
  tracker: TransferTracker;
  signal: AbortSignal;
}

export class Replay {
  /** The changes that are neither sent nor refused in this run, oldest first. */
  readonly #open: Set<JournalRecord>;
  /** The paths of refused changes, which hold up all that builds on them. */
  readonly #refused = new TouchedPaths();
  readonly #tries = new Map<JournalRecord, number>();
  readonly #outside: OutsideReplay;
  #portals: string[] = [];
  #lastNumber: number;

  constructor(private readonly parts: ReplayParts) {
    this.#outside = new OutsideReplay(parts.remote, parts.cache, parts.signal);
    const all = parts.journal.changes();
    this.#open = new Set(all.filter(({ isSent }) => !isSent));
    this.#lastNumber = all.at(-1)?.number ?? 0;
  }

  async run(): Promise<void> {
    const { journal, tracker } = this.parts;
    tracker.expect([...this.#open].reduce((sum, { size }) => sum + size, 0));
    // An empty batch gets the outcome of an earlier one with its number, or keeps that from ever applying.
    if (journal.state?.isSending) await this.#send([]);
    for (const change of this.#open)
      if (change.isDamaged)
        this.#refuse(change, { code: 'corrupt', message: change.refusal ?? '' });
    if (this.#open.size > 0)
      this.#portals = await this.parts.remote.outside.roots(this.parts.signal);
    let postponedBy: Error | undefined;
    for (let batch; (batch = this.#nextBatch()).length > 0;) {
      if (batch[0] && this.#isOutside(batch[0])) {
        await this.#sendOutside(batch[0]);
        continue;
      }
      await this.#refuseEarly(batch);
      try {
        await this.#send(batch.filter((change) => this.#open.has(change)));
      } catch (error) {
        if (postponedBy || !hasCode(error, 'unavailable') || !(await this.#keepOnlyAlways()))
          throw error;
        postponedBy = error;
        continue;
      }
      for (const change of batch.filter((one) => this.#open.has(one))) {
        const tries = 1 + (this.#tries.get(change) ?? 0);
        this.#tries.set(change, tries);
        if (tries >= MAX_TRIES) this.#refuse(change, NOT_TAKEN);
      }
    }
    if (postponedBy) throw postponedBy;
  }

  /**
   * At night only folders with the policy `always` take writes. This leaves the other changes, and all that builds on
   * them, for a later run. False if there are no changes of both kinds.
   */
  async #keepOnlyAlways(): Promise<boolean> {
    const { remote, signal } = this.parts;
    const paths = [...this.#open].flatMap(({ operation }) => pathsOf(operation));
    const always = await pathsUnderAlways(remote.session, paths, signal);
    if (always.size === 0 || paths.every((path) => always.has(path))) return false;
    await this.#send([]);
    const postponed = new TouchedPaths();
    for (const change of this.#open) {
      const { operation } = change;
      if (pathsOf(operation).every((path) => always.has(path)) && !postponed.holdsUp(operation))
        continue;
      postponed.add(operation);
      this.#open.delete(change);
    }
    return true;
  }

  /**
   * Picks changes that depend neither on each other nor on one that is passed over, since any of them may be refused
   * or get another name.
   */
  #nextBatch(): JournalRecord[] {
    const batch: JournalRecord[] = [];
    const touched = new TouchedPaths();
    let bytes = 0;
    let pathBytes = 0;
    let passedOver = 0;
    let hasRemoval = false;
    for (const change of this.#open) {
      const { operation, size } = change;
      const length = Buffer.byteLength(pathsOf(operation).join());
      if (
        batch.length > 0 &&
        (batch.length === MAX_BATCH.changes ||
          passedOver === MAX_BATCH.passedOver ||
          bytes + size > MAX_BATCH.bytes ||
          pathBytes + length > MAX_BATCH.pathBytes)
      )
        break;
      // A file waits for the removals before it, since they may free quota.
      if (
        touched.holdsUp(operation) ||
        (size > 0 && hasRemoval) ||
        (batch.length > 0 && this.#isOutside(change))
      )
        passedOver++;
      else if (this.#refused.holdsUp(operation)) {
        this.#refuse(change, BUILDS_ON_REFUSED);
        continue;
      } else if (this.#isOutside(change)) return [change];
      else {
        batch.push(change);
        bytes += size;
        pathBytes += length;
        hasRemoval ||= operation.kind === 'remove';
      }
      touched.add(operation);
    }
    return batch;
  }

  /** Whether a change goes to an export. A portal itself is moved and removed in the catalog. */
  #isOutside({ operation: { kind, path } }: JournalRecord): boolean {
    return this.#portals.some(
      (root) => isWithin(path, root) && (kind === 'linkFile' || !isWithin(root, path)),
    );
  }

  async #sendOutside(change: JournalRecord): Promise<void> {
    const { journal, signal } = this.parts;
    const { operation } = change;
    let note: MergeNote | undefined;
    try {
      note = await (operation.kind === 'linkFile'
        ? this.#outside.write(operation, this.#sourceOf(change, operation))
        : this.#outside.change(operation));
    } catch (error) {
      if (!(error instanceof LanStoreError) || signal.aborted || error.code === 'unreachable')
        throw error;
      if (error.code !== 'not-found' || operation.kind === 'linkFile') {
        this.#refuse(change, error);
        return;
      }
    }
    const index = operation.guard.tag;
    const notes = note ? [{ index, ...note }] : [];
    journal.database.atomically(() => this.#settle({ done: [index], refusals: [], notes }));
  }

  /**
   * Refuses the files that the cluster will not take. One beyond the quota would fail the whole upload, and the
   * others with it.
   */
  async #refuseEarly(batch: JournalRecord[]): Promise<void> {
    const { remote, signal } = this.parts;
    const files = batch.filter(({ size }) => size > 0);
    const refusalOf = async (some: JournalRecord[]): Promise<LanStoreError | undefined> => {
      const targets = some.map(({ operation: { path }, size }) => ({ path, bytes: size }));
      try {
        await remote.checkWritable(targets, signal);
        return undefined;
      } catch (error) {
        if (hasCode(error, 'over-quota', 'denied', 'not-a-directory')) return error;
        throw error;
      }
    };
    if (files.length === 0 || !(await refusalOf(files))) return;
    const taken: JournalRecord[] = [];
    for (const file of files) {
      const refusal = await refusalOf([...taken, file]);
      if (!refusal) taken.push(file);
      // An edit follows its file, which may be elsewhere by now.
      else if (
        refusal.code === 'over-quota' ||
        (refusal.code === 'denied' && !file.operation.guard.entry)
      )
        this.#refuse(file, refusal);
    }
  }

  async #send(batch: JournalRecord[]): Promise<void> {
    const { remote, journal, tracker, signal } = this.parts;
    const { session } = remote;
    const state = journal.state ?? { id: session.random.bytes(16), batch: 1, isSending: 0 };
    const { id, batch: number, isSending } = state;
    if (batch.length === 0 && !isSending) return;
    journal.setState(id, number, true);
    const onBatch = (outcome: ResponseOf<'publish'>): void =>
      journal.database.atomically(() => {
        this.#settle(outcome);
        journal.setState(id, number + 1, false);
      });
    const isPlain = batch.some((change) => this.#tries.has(change));
    const options = { signal, journal: { id, batch: number }, onBatch, isPlain };
    try {
      await saveAll(remote, tracker, options, async (sink) => {
        for (const change of batch)
          await (change.operation.kind === 'linkFile'
            ? sink.addFile(this.#sourceOf(change, change.operation))
            : sink.add(change.operation));
      });
    } catch (error) {
      if (!hasCode(error, 'outdated')) throw error;
      // This journal is a copy, or from a backup. A change that is made twice loses nothing.
      journal.setState(session.random.bytes(16), 1, false);
    }
  }

  #sourceOf(change: JournalRecord, { path, guard, mtimeMs, executable }: LinkFile): FileSource {
    const { blobs } = this.parts.journal;
    const yieldIfDue = createYielder(blobs.clock);
    async function* blocksOf(space: Buffer): AsyncGenerator<Buffer> {
      const content = { size: change.size, blake3: present(change.content) };
      let filled = 0;
      for (const data of blobs.readChecked(blobs.numberOf(content.blake3) ?? 0, content))
        for (let at = 0; at < data.length;) {
          const count = data.copy(space, filled, at);
          at += count;
          filled += count;
          if (filled < space.length) continue;
          yield space;
          filled = 0;
          await yieldIfDue();
        }
      if (filled > 0) yield space.subarray(0, filled);
      await yieldIfDue();
    }
    return {
      path,
      guard,
      read: (space, use) => use(blocksOf(space), { mtimeMs, executable }),
      leaveOut: (error) => this.#refuse(change, localFailure('read', path, error)),
    };
  }

  #settle({ done, notes, refusals }: ResponseOf<'publish'>): void {
    const { journal } = this.parts;
    const tags = new Set([...done, ...refusals.map(({ index }) => index)]);
    const doneTags = new Set(done);
    const byTag = new Map<number, JournalRecord>();
    for (const change of this.#open) {
      if (byTag.size === tags.size) break;
      if (tags.has(change.operation.guard.tag)) byTag.set(change.operation.guard.tag, change);
    }
    const conflicts: Conflict[] = [];
    for (const [tag, change] of byTag) {
      const note = notes.find(({ index }) => index === tag);
      const refusal = refusals.find(({ index }) => index === tag);
      if (refusal && refusal.code !== 'outdated') this.#refuse(change, refusal);
      if (!doneTags.has(tag)) continue;
      const { operation } = change;
      const conflict = note && conflictOf(operation, note);
      if (conflict?.kind === 'renamed') conflicts.push(conflict);
      if (operation.kind === 'move' && note?.kind !== 'skipped')
        journal.movePins(operation.path, note?.path ?? operation.to);
      this.#open.delete(change);
      journal.update({
        ...change,
        operation: conflict?.kind === 'renamed' ? renamedIn(operation, conflict) : operation,
        isSent: 1,
        refusal: null,
        note: conflict ? JSON.stringify(conflict) : null,
      });
    }
    if (conflicts.length > 0) this.#follow(conflicts);
  }

  /**
   * Rewrites the later changes after a rename, so that they go to the user's item and not to the one that has its old
   * name.
   */
  #follow(conflicts: Conflict[]): void {
    const { journal } = this.parts;
    for (const change of journal.changes(this.#lastNumber)) {
      if (!change.isDamaged) this.#open.add(change);
      this.#lastNumber = change.number;
    }
    for (const change of this.#open) {
      const { operation: before } = change;
      // A file that was to go into a folder finds its own way.
      const applies = conflicts.filter(
        ({ path, now }) => before.guard.name === undefined || !isWithin(now, path),
      );
      const operation = applies.reduce(renamedIn, before);
      if (operation !== before) journal.update(Object.assign(change, { operation }));
      if (before.kind === 'move' || before.kind === 'remove')
        conflicts = conflicts.filter(({ path }) => !isWithin(path, before.path));
      if (conflicts.length === 0) return;
    }
  }

  #refuse(change: JournalRecord, { code, message }: Pick<LanStoreError, 'code' | 'message'>): void {
    const { journal, tracker } = this.parts;
    const { operation } = change;
    if (!this.#open.delete(change)) return;
    this.#refused.add(operation);
    if (change.refusal !== message) journal.update({ ...change, refusal: message });
    tracker.leaveOut(
      operation.path,
      new LanStoreError(code, `The change to ${operation.path} stays in the journal. ${message}`),
    );
  }
}

/** An operation with its paths changed to follow the numbered names of a conflict. */
function renamedIn(operation: JournalOperation, conflict: Conflict): JournalOperation {
  const asked = splitPath(conflict.path);
  const given = splitPath(conflict.now);
  const rename = (path: string): string => {
    const names = splitPath(path);
    const differs = names.findIndex((name, at) => nameKey(name) !== nameKey(asked[at] ?? ''));
    const shared = differs < 0 ? names.length : differs;
    const isWhole = shared === asked.length;
    // The item went to a folder above because its path was too long, which says nothing of its neighbours.
    if (!isWhole && given.length < asked.length) return path;
    return pathOf([...given.slice(0, isWhole ? undefined : shared), ...names.slice(shared)]);
  };
  const renamed = {
    ...operation,
    path: rename(operation.path),
    ...(operation.kind === 'move' && { to: rename(operation.to) }),
  };
  return isDeepStrictEqual(pathsOf(renamed), pathsOf(operation)) ? operation : renamed;
}
