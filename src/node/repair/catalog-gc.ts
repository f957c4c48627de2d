/**
 * Garbage collection of the catalog, on the leader. It ends abandoned uploads, drops expired versions, trash and drafts
 * in bounded log entries (applied in src/catalog/commands), and has sparse packs compacted. The nodes then delete the
 * shard files (../storage/shard-gc.ts). A collection that an admin requests is more thorough, and waits less.
 *
 * It keeps the versions that downloads have leased (version-leases.ts bounds their number). Leases are only in the
 * leader's memory, so a new leader waits until the readers have had time to renew them.
 */
import { Scope } from '../../base/abort.js';
import { hasCode } from '../../base/errors.js';
import { MAX_COLLECTED } from '../../base/limits.js';
import { HOUR_MS, MINUTE_MS } from '../../base/values/units.js';
import { NO_USER } from '../../catalog/data/transactions.js';
import type { Connection } from '../../mcast/connection.js';
import { VERSION_LEASE_MS } from '../../protocol/calls/lookup-calls.js';
import type { CommandOf } from '../../protocol/commands.js';
import { invoke } from '../../protocol/invoke.js';
import { Job, type Worker, type WorkerParts } from '../worker.js';
import { readyToLead, submit, type WriteParts } from '../writes/acknowledgement.js';
import { type CompactorParts, compactPacks } from './compactor.js';
import type { VersionLeases } from './version-leases.js';

/** The interval between routine collections. */
const ROUND_MS = 10_000;
/** Pruning by count and compaction walk the whole catalog: first after leading this long, and then every `WALK_MS`. */
const FIRST_WALK_MS = 10 * MINUTE_MS;
const WALK_MS = HOUR_MS;
/**
 * After the cluster's time jumps, routine expiry pauses for this long: live uploads look idle until their clients renew
 * them, and the trash looks old.
 */
const STEADY_MS = 7 * MINUTE_MS;
/** A live upload renews itself well within this time, so one that a new leader has not heard from by then is gone. */
const UNHEARD_MS = 3 * MINUTE_MS;
/** An intermediate version is kept this long, so that whoever has just looked it up can begin to read it. */
const INTERMEDIATE_MS = 30_000;
/** The timeout of the ping that tells whether an uploading client is still there. */
const PROBE_MS = 5000;
const MAX_ENDED_PER_ENTRY = 100;
/** Collection rests between steps, because every member has to apply them. */
const PACING = { factor: 2 };

type CollectStep = Omit<CommandOf<'collect'>, 'kind' | 'held'>;

interface CatalogGcParts extends CompactorParts, WriteParts, WorkerParts {
  leases: VersionLeases;
}

export class CatalogGc implements Worker {
  readonly job: Job;
  /** The connection that each open upload last used, by its transaction in hex. */
  readonly #uploaders = new Map<string, Connection>();
  #walkAtLedMs = FIRST_WALK_MS;
  /** Downloads that began under another leader may not have renewed their leases with this one yet. */
  #awaitsReaders = true;

  constructor(private readonly parts: CatalogGcParts) {
    this.job = new Job(parts, 'catalog-gc', 'Collection failed');
  }

  noteUpload(transaction: Buffer, connection: Connection): void {
    this.#uploaders.set(transaction.toString('hex'), connection);
  }

  onLeaderChange(): void {
    this.#awaitsReaders = true;
    this.#walkAtLedMs = FIRST_WALK_MS;
    this.wake();
    this.#uploaders.clear();
    const { consensus, catalog } = this.parts;
    // A cluster that has never had a file has no readers to wait for.
    if (consensus.isLeading)
      consensus
        .confirmCaughtUp()
        .then(() => (this.#awaitsReaders = !catalog.history.isEmpty))
        .catch(() => undefined);
  }

  /** Lets the next tick start a collection, so that a request does not wait for the routine one. */
  wake(): void {
    this.job.postpone(0);
  }

  tick(): void {
    if (!this.job.isReady) return;
    this.parts.leases.forgetOld();
    if (this.parts.consensus.isLeading) this.job.start(() => this.#round());
    this.job.postpone(ROUND_MS);
  }

  async #round(): Promise<void> {
    const { parts } = this;
    const { catalog, presence } = parts;
    await readyToLead(parts);
    const { asked, done } = catalog.repairs.collections();
    const isRequested = asked > done;
    await this.#endAbandoned(isRequested);
    if (this.#awaitsReaders && presence.ledMs < VERSION_LEASE_MS) {
      if (isRequested) this.wake();
      return;
    }
    const walks = isRequested || presence.ledMs >= this.#walkAtLedMs;

    if (walks) await this.#pruneByCount();
    while (await this.#collect(this.#nextStep(isRequested)));

    if (!walks) return;
    this.#walkAtLedMs = presence.ledMs + WALK_MS;
    await compactPacks(parts, this.job, isRequested);
    if (isRequested) await submit(parts, { kind: 'noteCollection', number: asked }, 'quorum');
  }

  async #endAbandoned(isRequested: boolean): Promise<void> {
    const { catalog, time } = this.parts;
    const { transactions, settings } = catalog;
    for (const name of this.#uploaders.keys())
      if (!transactions.isOpen(Buffer.from(name, 'hex'))) this.#uploaders.delete(name);
    const isSteady = time.steadyMs() >= STEADY_MS;
    const expired = isSteady
      ? transactions.idleSince(
          time.nowMs() - settings.durationMs('upload.timeout'),
          MAX_ENDED_PER_ENTRY,
        )
      : [];
    const idle = isRequested
      ? transactions.idleSince(time.nowMs() - settings.durationMs('gc.grace'), MAX_COLLECTED)
      : [];
    const hasVanished = await Promise.all(
      idle.map(async ({ id, user }) => user !== NO_USER && this.#hasVanished(id)),
    );
    const ids = [...expired, ...idle.filter((_, at) => hasVanished[at])].map(({ id }) => id);
    while (ids.length > 0)
      await submit(
        this.parts,
        { kind: 'endTransactions', transactions: ids.splice(0, MAX_ENDED_PER_ENTRY) },
        'quorum',
      );
  }

  /** Pings the uploading client. A live client refuses the call, so only `unreachable` means that it has gone. */
  async #hasVanished(transaction: Buffer): Promise<boolean> {
    const { clock, presence, signal } = this.parts;
    const last = this.#uploaders.get(transaction.toString('hex'));
    if (!last) return presence.ledMs > UNHEARD_MS;
    const scope = new Scope(signal);
    const cancel = clock.after(PROBE_MS, () => scope.end());
    const error = await invoke(last, 'ping', {}, { signal: scope.signal }).catch(
      (failure: unknown) => failure,
    );
    cancel();
    scope.end();
    return (
      hasCode(error, 'unreachable') && this.#uploaders.get(transaction.toString('hex')) === last
    );
  }

  /** The next batch of expired things to drop. Undefined if there are none. */
  #nextStep(isRequested: boolean): CollectStep | undefined {
    const { catalog, time } = this.parts;
    const { settings, history, trash, contents } = catalog;
    const isSteady = isRequested || time.steadyMs() >= STEADY_MS;
    const before = (ageMs: number): number | undefined =>
      ageMs <= time.nowMs() && (isSteady || ageMs <= INTERMEDIATE_MS)
        ? time.nowMs() - ageMs
        : undefined;
    const superseded = (ageMs: number, which: 'all' | 'intermediate'): Buffer[] =>
      history.supersededBy(before(ageMs) ?? -1, which, MAX_COLLECTED / 2);
    const pruned = [
      ...superseded(isRequested ? 0 : INTERMEDIATE_MS, 'intermediate'),
      ...superseded(settings.durationMs('versions.keep'), 'all'),
    ];
    const trashMs = before(settings.durationMs('trash.keep'));
    const draftsMs = before(
      Math.min(
        settings.durationMs('upload.timeout'),
        isRequested ? settings.durationMs('gc.grace') : Infinity,
      ),
    );
    const hasWork =
      pruned.length > 0 ||
      contents.hasOrphans ||
      trash.hasExpired(trashMs ?? -1) ||
      contents.idleDrafts(draftsMs ?? -1, 1).length > 0;
    return hasWork ? { pruned, trashMs, draftsMs } : undefined;
  }

  /** Drops the versions of each file that exceed the number to keep. */
  async #pruneByCount(): Promise<void> {
    const { clock, catalog } = this.parts;
    const { settings, history } = catalog;
    for (
      let after: number | undefined = 0;
      after !== undefined && settings.maxVersions < Infinity;
    ) {
      const startMs = clock.nowMs();
      const { ids, next } = history.beyondCount(settings.maxVersions, after, MAX_COLLECTED);
      await this.job.rest(clock.nowMs() - startMs, PACING);
      const isStuck: boolean =
        !(ids.length > 0 && (await this.#collect({ pruned: ids }))) && ids.length === MAX_COLLECTED;
      after = isStuck && next !== undefined ? next + 1 : next;
    }
  }

  /** Submits one step, without the versions that are leased. False if it dropped nothing. */
  async #collect(step: CollectStep | undefined): Promise<boolean> {
    if (!step) return false;
    const { clock, leases, logger } = this.parts;
    const held = leases.held();
    const startMs = clock.nowMs();
    const pruned = step.pruned.filter((id) => !held.has(id.toString('hex')));
    const command = {
      ...step,
      kind: 'collect' as const,
      pruned,
      held: step.trashMs === undefined ? [] : [...held].map((id) => Buffer.from(id, 'hex')),
    };
    const { id: count = 0 } = await submit(this.parts, command, 'availableCopies');
    logger.debug({ rows: count }, 'Collected');
    await this.job.rest(clock.nowMs() - startMs, PACING);
    return count > 0;
  }
}
