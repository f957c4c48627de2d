/**
 * Reads a member's whole log and catalog from the disk, and compares the catalog with other members', slice by slice.
 * It does so slowly in the background, and at once for a scrub.
 *
 * `MetadataChecker` owns the pass that is under way, and a requested pass cancels a routine one. A member judges only
 * itself: damage or a lost vote restarts this node, which then repairs its files.
 */
import { throwIfAborted } from '../../base/abort.js';
import { sleep } from '../../base/clock.js';
import { LanStoreError } from '../../base/errors.js';
import { MIB } from '../../base/limits.js';
import { HOUR_MS, MINUTE_MS, SECOND_MS } from '../../base/values/units.js';
import type { NodeRecord } from '../../catalog/cluster/nodes.js';
import { FIRST_SLICE, type SliceStart } from '../../catalog/digest.js';
import { DamagedLog } from '../../group/index.js';
import type { Handlers } from '../../protocol/invoke.js';
import type { LogParts } from '../log/cluster-view.js';
import type { DurableLog } from '../log/consensus.js';
import type { SoftwareRelease } from '../log/release.js';
import type { CatalogDisk } from '../log/catalog-disk.js';
import type { PeerParts } from '../peers/links.js';
import { Job, reportFailure, type Worker, type WorkerParts } from '../worker.js';
import { countVotes, type DigestVote } from './digest-vote.js';

/** The first routine pass begins this long after the node's start. */
const FIRST_PASS_MS = MINUTE_MS;
/** The pause between the end of a pass and the start of the next routine one. */
const PAUSE_MS = HOUR_MS;
const PACING = { requested: { factor: 0.25 }, routine: { factor: 200 } };
const FAILURE = 'Cannot check the log and the catalog';
/** How much of the log is read between two rests. */
const LOG_STEP_BYTES = MIB;
/** Tries to compare one slice. One that keeps changing can be compared only when both members are at one slot. */
const MAX_TRIES = 20;
/** After this many tries, a member that is still at another slot is left out of the vote. */
const MAX_TRIES_FOR_ALL = 5;
const RETRY_MS = 100;
/** How many members vote on a slice, this one included. The leader may come on top. */
const MAX_COMPARERS = 8;
/** The pause between two votes on a slice that has had a tie. */
const REVOTE_MS = 5 * SECOND_MS;
/** The pause between two tries to dial the members that count as absent. Each dial costs the LAN an ARP broadcast. */
const DIAL_ABSENT_MS = MINUTE_MS;

type CheckPass = keyof typeof PACING;

/** A slice on which the members that were up have tied, and when to vote on it again. */
interface Tie {
  start: SliceStart;
  revoteAtMs: number;
}

interface CheckerParts extends LogParts, PeerParts, WorkerParts {
  log: DurableLog;
  catalogDisk: CatalogDisk;
  release: SoftwareRelease;
  onFatal(error: unknown): void;
}

export class MetadataChecker implements Worker {
  readonly job: Job;
  #dialAbsentAtMs = 0;
  #pass: CheckPass | undefined;
  #tie: Tie | undefined;

  constructor(private readonly parts: CheckerParts) {
    this.job = new Job(parts, 'metadata-check', FAILURE);
    this.job.postpone(FIRST_PASS_MS);
  }

  calls(): Handlers<'digestCatalog'> {
    const { catalog, consensus } = this.parts;
    return {
      digestCatalog(start) {
        if (!consensus.isCurrent || !catalog.isInitialized)
          throw new LanStoreError('unavailable', 'This node is catching up itself.');
        return {
          slot: catalog.appliedSlot,
          epoch: consensus.epoch,
          digest: catalog.digest(start).digest,
        };
      },
    };
  }

  tick(): void {
    const { clock, consensus } = this.parts;
    if (!consensus.isCurrent) return;
    if (this.#tie && clock.nowMs() >= this.#tie.revoteAtMs)
      this.#revote(this.#tie).catch((error: unknown) => reportFailure(this.parts, error, FAILURE));
    this.job.start(() => this.#run('routine'));
  }

  /** Runs a pass for a scrub. It starts over, since what a routine pass has checked may have changed since. */
  async checkNow(): Promise<void> {
    this.#pass = 'requested';
    await this.job.run(() => this.#run('requested'));
  }

  async #run(pass: CheckPass): Promise<void> {
    const { clock } = this.parts;
    const isCalledOff = (): boolean => this.#pass !== pass;
    this.#pass = pass;
    try {
      let startMs = clock.nowMs();
      for await (const workMs of this.#steps(pass)) {
        await this.job.rest(workMs ?? clock.nowMs() - startMs, PACING[pass], isCalledOff);
        if (isCalledOff()) return;
        startMs = clock.nowMs();
      }
    } finally {
      this.job.postpone(PAUSE_MS);
    }
  }

  /** Yields after each step. A step that has also waited for other members yields the time to count as work. */
  async *#steps(pass: CheckPass): AsyncGenerator<number | undefined> {
    const { catalog, catalogDisk, clock, log } = this.parts;
    for (let batch = 0; this.#stopOnFailure(() => catalogDisk.checkPages(batch)); batch++) yield;
    log.dropCache?.();
    for (let slot: number | undefined = 1; slot !== undefined; yield) {
      const first: number = slot;
      slot = this.#stopOnFailure(() => checkEntries(log, first));
    }
    for (let start: SliceStart | undefined = FIRST_SLICE; start;) {
      const startMs = clock.nowMs();
      const { next } = catalog.digest(start);
      const workMs = clock.nowMs() - startMs;
      if ((await this.#compare(start, pass)) === 'tie') this.#noteTie(start);
      start = next;
      yield 3 * workMs;
    }
  }

  #noteTie(start: SliceStart): void {
    const { clock, consensus } = this.parts;
    this.#tie ??= { start, revoteAtMs: clock.nowMs() + REVOTE_MS };
    consensus.guard.isDisputed = true;
  }

  async #revote(tie: Tie): Promise<void> {
    const { clock, consensus } = this.parts;
    tie.revoteAtMs = Infinity;
    try {
      if ((await this.#compare(tie.start, 'requested')) !== 'stands') return;
      this.#tie = undefined;
      consensus.guard.isDisputed = false;
    } finally {
      tie.revoteAtMs = clock.nowMs() + REVOTE_MS;
    }
  }

  #stopOnFailure<T>(check: () => T): T {
    try {
      return check();
    } catch (error) {
      this.parts.onFatal(error);
      throw new LanStoreError('aborted', 'The node starts again.');
    }
  }

  /**
   * Compares one slice: with one member in a routine pass, and with several for a scrub. If any disagrees, all vote,
   * and this member abandons its catalog if it loses.
   */
  async #compare(start: SliceStart, pass: CheckPass): Promise<'stands' | 'tie' | 'unknown'> {
    const { id, catalog, consensus, clock, signal } = this.parts;
    for (let tries = 0; tries < MAX_TRIES; tries++) {
      const otherCount = catalog.nodes.members().length - 1;
      if (otherCount === 0) return 'stands';
      const comparers = this.#comparers();
      const first = comparers.slice(0, pass === 'requested' ? MAX_COMPARERS - 1 : 1);
      const answers = await this.#ask(tries === 0 ? first : comparers, start);
      if (!consensus.isCurrent || (answers.length === 0 && tries > 0)) return 'unknown';
      const own = { id, slot: catalog.appliedSlot, digest: catalog.digest(start).digest };
      // While a member that could decide is off or not upgraded, a wrong leader must not replace the only right copy.
      const tieBreaker =
        answers.length >= Math.min(otherCount, MAX_COMPARERS - 1) ? consensus.leader : undefined;
      const { outcome, isFinal } = countVotes(own, answers, tieBreaker);
      if (outcome === 'unanimous') return 'stands';
      if (outcome === 'lost' && tries >= (isFinal ? 1 : MAX_TRIES_FOR_ALL)) {
        await consensus.guard.abandonCatalog(
          'catalog',
          "has found that its catalog differed from the other members'",
        );
        throw new LanStoreError('aborted', 'The node starts again.');
      }
      if (tries > 0 && isFinal) return outcome === 'tie' ? 'tie' : 'stands';
      if (tries > 0) await sleep(clock, RETRY_MS, signal);
      else if (answers.length > 0) await this.#dialAbsent();
    }
    return 'unknown';
  }

  /** The other members that can compare catalogs. */
  #peers(): NodeRecord[] {
    const { id, catalog, release } = this.parts;
    if (release.protocol.newest < 2) return [];
    return catalog.nodes.members().filter((node) => node.id !== id && node.protocol.newest >= 2);
  }

  /** Dials the members that count as absent, since a catalog that differs may also be wrong about who is absent. */
  async #dialAbsent(): Promise<void> {
    const { clock, links, signal } = this.parts;
    if (clock.nowMs() < this.#dialAbsentAtMs) return;
    this.#dialAbsentAtMs = clock.nowMs() + DIAL_ABSENT_MS;
    const absent = this.#peers().filter(({ absentSinceMs }) => absentSinceMs !== null);
    await Promise.all(absent.map(({ id }) => links.connect(id)));
    throwIfAborted(signal);
  }

  /** Some members that are up, by the catalog or by a connection, in random order. They always include the leader. */
  #comparers(): number[] {
    const { consensus, endpoint, random } = this.parts;
    return this.#peers()
      .filter(
        ({ id, key, absentSinceMs }) =>
          absentSinceMs === null || id === consensus.leader || endpoint.connectionTo(key),
      )
      .map((node) => ({ id: node.id, rank: random.fraction() }))
      .sort((a, b) => a.rank - b.rank)
      .filter((other, at) => at < MAX_COMPARERS - 1 || other.id === consensus.leader)
      .map((other) => other.id);
  }

  async #ask(ids: number[], start: SliceStart): Promise<DigestVote[]> {
    const { links, consensus, signal } = this.parts;
    const results = await Promise.allSettled(
      ids.map(async (id) => ({
        id,
        ...(await links.call(id, 'digestCatalog', start, { signal })),
      })),
    );
    throwIfAborted(signal);
    return results.flatMap((result) =>
      result.status === 'fulfilled' && result.value.epoch === consensus.epoch ? result.value : [],
    );
  }
}

/** Reads a step's worth of entries, and throws if one is damaged or missing. Returns the next slot, if any is left. */
function checkEntries(log: DurableLog, firstSlot: number): number | undefined {
  const { floor, chosen } = log.state();
  let slot = Math.max(firstSlot, floor + 1);
  let bytes = 0;
  for (const proposal of log.proposalsFrom(slot)) {
    if (slot <= chosen && proposal.slot !== slot) break;
    slot = proposal.slot + 1;
    bytes += proposal.value.kind === 'command' ? proposal.value.command.length : 0;
    if (bytes >= LOG_STEP_BYTES) return slot;
  }
  if (slot <= chosen) throw new DamagedLog(`lacks entry ${slot}`);
  return undefined;
}
