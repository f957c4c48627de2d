/**
 * Keeps a local folder and a remote one in step. Each round scans the local folder, pushes what differs from the base
 * (the record of the last sync), and then pulls the merged result.
 *
 * One process at a time holds a pair's lock and owns its base. If either folder is not the one that the base
 * describes, the sync stops or starts afresh, so that a missing folder never counts as a removal of its files.
 */
import { realpathSync, statSync } from 'node:fs';
import { dirname, join, resolve, sep } from 'node:path';
import { sleep } from '../../../base/clock.js';
import { LanStoreError } from '../../../base/errors.js';
import { derive } from '../../../base/hash.js';
import { nameKey, normalizePath } from '../../../base/paths.js';
import { findIfThere, pathFor } from '../../backend/resolve.js';
import { isStubFolder } from '../../backend/entries.js';
import { makeFolders, syncPathNow } from '../../files/local/durability.js';
import { tryLocal } from '../../files/local/failures.js';
import { isPartialOf } from '../../files/local/resume.js';
import { removeIfAbandoned } from '../../files/local/temporary.js';
import type { PathPair } from '../../files/local/walk.js';
import { LocalState } from '../offline/local-state.js';
import { checkFresh } from '../offline/refresh.js';
import type { Remote } from '../../remote.js';
import { type SyncOptions, type SyncReport, SyncTracker } from '../sync-report.js';
import type { Problem } from '../../backend/transfer.js';
import { SyncBase } from './sync-base.js';
import { Pull } from './pull.js';
import { Push } from './push.js';
import { RemoteTree } from './remote-tree.js';
import { scan } from './scan.js';

export interface FolderSyncOptions extends SyncOptions {
  /** Go on until aborted, and through outages. */
  watch?: boolean | undefined;
  /** Remove remotely what has gone locally, even if that looks like an accident. With `watch`, only at the start. */
  allowDelete?: boolean | undefined;
  /** Forget the last sync: merge the two folders, and remove nothing. */
  reset?: boolean | undefined;
  /** Called after each round that has sent or received something. */
  onRound?: ((report: SyncReport) => void) | undefined;
}

const MIN_PAUSE_MS = 1000;
/** A watch pauses this many times as long as its last scan took. */
const REST_FACTOR = 20;
/** How long a watch waits before it sends again what was refused, or retries after a full disk or quota. */
const RETRY_MS = 30_000;
const MAX_ROUNDS_AT_ONCE = 3;

export function syncFolder(
  remote: Remote,
  state: LocalState,
  pair: PathPair,
  options: FolderSyncOptions,
): Promise<SyncReport> {
  return remote.session.within(options.signal, async (signal) => {
    if (pair.local === '') throw new LanStoreError('invalid-argument', 'The local path is empty.');
    const local = resolve(pair.local);
    const top = normalizePath(await pathFor(remote, pair.remote, signal));
    const digest = derive('synced folder', Buffer.from(`${local}\0${nameKey(top)}`));
    const id = digest.toString('hex', 0, 8);
    const busy = `Another "lanstore sync" is keeping ${local} in step with ${top}.`;
    return state.withLock(`folder-${id}`, busy, async () => {
      const base = new SyncBase(join(state.folder, `folder-${id}.db`));
      try {
        const folders = { local, remote: top, id, home: realpathSync(dirname(state.folder)) };
        const sync = new FolderSync(remote, base, folders, { ...options, signal });
        return await (options.watch ? sync.watch() : sync.once());
      } finally {
        base.close();
      }
    });
  });
}

class FolderSync {
  #tree = new RemoteTree();
  #isFirst = true;
  #scanMs = 0;
  /** The keys that the cluster has refused, and when to try them again. */
  #refused = { keys: new Set<string>(), untilMs: 0 };
  /** The remote folder's slot after the last round, if that round left nothing to fetch. */
  #settledSlot: number | undefined;

  constructor(
    private readonly remote: Remote,
    private readonly base: SyncBase,
    /** `home` holds this device's keys. */
    private readonly pair: PathPair & { id: string; home: string },
    private readonly options: FolderSyncOptions & { signal: AbortSignal },
  ) {}

  async once(options = this.options): Promise<SyncReport> {
    const tracker = new SyncTracker(options);
    for (let count = 0; count < MAX_ROUNDS_AT_ONCE; count++)
      if (!(await this.#round(tracker)) || tracker.report.problemCount > 0) break;
    return tracker.finishSync();
  }

  /** Syncs until it is aborted. Each problem is reported once for as long as it lasts. */
  async watch(): Promise<never> {
    const { options } = this;
    const { session } = this.remote;
    for (let told = new Set<string>(); ;) {
      const current = new Set(session.clock.nowMs() < this.#refused.untilMs ? told : []);
      const isNews = (message: string): boolean => {
        const was = told.has(message);
        current.add(message);
        return !was;
      };
      const onProblem = (problem: Problem): void => {
        if (isNews(problem.error.message)) options.onProblem?.(problem);
      };
      let pauseMs = MIN_PAUSE_MS;
      try {
        const report = await this.once({ ...options, onProblem });
        if (report.sent + report.received > 0) options.onRound?.(report);
        if (report.problems.some(({ error }) => error.code === 'no-space')) pauseMs = RETRY_MS;
      } catch (error) {
        if (!(error instanceof LanStoreError)) throw error;
        const { code, message } = error;
        if (
          ['aborted', 'revoked', 'newer-format', 'incompatible', 'internal'].includes(code) ||
          (this.#isFirst && code !== 'unreachable' && code !== 'unavailable')
        )
          throw error;
        if (isNews(message)) session.warn(`${message} Still watching.`);
        if (code === 'over-quota' || code === 'no-space') pauseMs = RETRY_MS;
      }
      told = current;
      await sleep(session.clock, Math.max(pauseMs, REST_FACTOR * this.#scanMs), options.signal);
    }
  }

  /** Runs one round, and returns whether another is needed. */
  async #round(tracker: SyncTracker): Promise<boolean> {
    const { remote, base, options } = this;
    const { clock } = remote.session;
    const { signal } = options;
    const author = await this.#prepare();
    const startMs = clock.nowMs();
    const found = await scan(this.pair.local, this.pair.home, { clock, tracker, signal });
    this.#scanMs = clock.nowMs() - startMs;
    const { id: owner } = this.pair;
    const round = { ...found, remote, top: this.pair.remote, base, owner, tracker, signal };
    for (const path of found.temporaries) if (!isPartialOf(owner, path)) removeIfAbandoned(path);
    if (clock.nowMs() < this.#refused.untilMs)
      for (const key of this.#refused.keys) round.skipped.add(key);

    const push = new Push(round, author);
    const sentBefore = tracker.counts.sent;
    await push.run(this.#isFirst && options.allowDelete === true);
    this.#isFirst = false;
    if (push.refused.size > 0)
      this.#refused = { keys: new Set(round.skipped), untilMs: clock.nowMs() + RETRY_MS };

    const top = await remote.lookUp({ path: round.top }, signal);
    checkFresh(top);
    if (!base.state?.top?.equals(top.entry.id)) throw this.#replaced();
    const hasSent = tracker.counts.sent !== sentBefore;
    if (top.entry.slot === this.#settledSlot && !hasSent && round.skipped.size === 0) return false;
    const wanted = await this.#tree.read(remote, top, signal);
    // Nobody waits for a watch, and it would switch the lab on again every evening.
    const onWaking = options.watch ? undefined : remote.session.warn;
    const pull = new Pull({ ...round, wanted, onWaking });
    const problemsBefore = tracker.report.problemCount;
    this.#settledSlot = undefined;
    const hasMetChange = await pull.run();
    const isComplete = tracker.report.problemCount === problemsBefore && round.skipped.size === 0;
    if (isComplete && !hasMetChange) this.#settledSlot = top.entry.slot;
    return hasMetChange;
  }

  /**
   * Makes sure that both folders exist, and that the base describes them. Returns the id that the cluster knows this
   * pair by.
   */
  async #prepare(): Promise<Buffer> {
    const { remote, base, pair } = this;
    const { signal, reset } = this.options;
    const state = reset && this.#isFirst ? undefined : base.state;
    const stats = tryLocal('read', pair.local, () =>
      statSync(pair.local, { throwIfNoEntry: false }),
    );
    if (stats && !stats.isDirectory())
      throw new LanStoreError(
        'not-a-directory',
        `${pair.local} is not a folder. For one file, use put or get.`,
      );
    if (!stats && state && base.items.size > 1)
      throw new LanStoreError(
        'not-found',
        `${pair.local} is gone. If its drive is unplugged, plug it in. To fetch it again, add --reset.`,
      );
    if (stats && isInside(realpathSync(pair.local), this.pair.home))
      throw new LanStoreError(
        'invalid-argument',
        `${pair.local} holds this device's keys, and cannot be synced.`,
      );
    let top = await findIfThere(remote, pair.remote, signal);
    checkFresh(top);
    if (!top && !stats)
      throw new LanStoreError(
        'not-found',
        `Neither ${pair.local} nor ${pair.remote} is there for you.`,
      );
    if (!top && state && base.items.size > 1) throw this.#replaced();
    if (!top) await remote.change({ kind: 'makeFolder', path: pair.remote, parents: true }, signal);
    top ??= await remote.lookUp({ path: pair.remote }, signal);
    if (!top.entry.holds)
      throw new LanStoreError(
        'not-a-directory',
        `${pair.remote} is a ${top.entry.type}, not a folder.`,
      );
    if (top.entry.outside)
      throw new LanStoreError(
        'outside',
        `${pair.remote} lies outside the cluster and keeps no versions, so it cannot be synced safely.`,
      );
    if (isStubFolder(top.entry))
      throw new LanStoreError(
        'denied',
        `Permission denied: you may read only parts of ${pair.remote}. Sync one of those.`,
      );
    const noFolders = { folders: [], after: '', epoch: 0 };
    const { epoch } = (await remote.session.link.lookup('list', noFolders, signal)).position;
    if (state?.epoch === epoch && state.top?.equals(top.entry.id) && stats) return state.author;
    // Within one epoch, another top means that the folder was replaced. A new epoch follows a recovery, which may have
    // lost what was sent: the base then starts afresh, so that the loss does not count as a removal.
    if (state?.epoch === epoch && base.items.size > 1) throw this.#replaced();
    if (!stats) tryLocal('write', pair.local, () => makeFolders(pair.local).forEach(syncPathNow));
    const author = remote.session.random.bytes(16);
    base.restart({ author, epoch, top: top.entry.id });
    this.#tree = new RemoteTree();
    this.#settledSlot = undefined;
    return author;
  }

  #replaced(): LanStoreError {
    return new LanStoreError(
      'not-found',
      `${this.pair.remote} has been moved, removed or closed to you since the last sync, so ${this.pair.local} is left as it is. To send it all there again, add --reset.`,
    );
  }
}

function isInside(path: string, folder: string): boolean {
  return (path + sep).startsWith(folder + sep);
}
