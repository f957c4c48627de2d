/**
 * Decides when repair runs, on the leader. What each pack needs is decided in repair-policy.ts.
 *
 * It scans all packs (health-scan.ts) and works through the resulting queue in rounds, lowest margin first and then the
 * largest files, within `repair.rate`. repair-dispatcher.ts gives each pack to a member, whose shard-rebuilder.ts makes
 * the shards.
 *
 * One round runs at a time. A log entry opens it and pins its packs against collection, and a second one records the
 * new places (src/catalog/data/repairs.ts). Nothing counts as repaired before that. The queue is only in memory, so a
 * new leader scans again, and closes any round that was left open.
 */
import { sleep } from '../../base/clock.js';
import { unwatched } from '../../base/deferred.js';
import { present } from '../../base/errors.js';
import { TRANSACTION_ID_BYTES } from '../../base/ids.js';
import { MAX_REPAIRED_PACKS, MAX_REPAIRED_SHARDS, MAX_SHARDS } from '../../base/limits.js';
import { SECOND_MS } from '../../base/values/units.js';
import type { Assignment } from '../../protocol/availability.js';
import type { RepairRound } from '../../protocol/calls/shard-calls.js';
import type { Relocation } from '../../protocol/records.js';
import { USUAL_PACK_BYTES } from '../placement/space.js';
import { Job, type Worker, type WorkerParts } from '../worker.js';
import { readyToLead, submit, type WriteParts } from '../writes/acknowledgement.js';
import {
  failuresSince,
  type HealthScan,
  offersNow,
  policyNow,
  type QueuedPack,
  scanHealth,
} from './health-scan.js';
import {
  type DispatcherParts,
  RepairDispatcher,
  type RoundResults,
  type RepairTask,
} from './repair-dispatcher.js';
import { MIN_STABLE_MS, type RepairPolicy } from './repair-policy.js';
import type { ShardRebuilder } from './shard-rebuilder.js';

/** A lane repairs one pack at a time. There is one lane for every so many nodes that are up. */
const NODES_PER_LANE = 4;
const PACKS_PER_LANE = 4;
/** At a low rate, a round has only about this many seconds of work, since no pack is safe before its round ends. */
const ROUND_SECONDS = 4;
/** A scan of up to this many packs is quick, so `status` runs its own instead of using the last one. */
const QUICK_SCAN_PACKS = 10_000;
/** Milliseconds between scans for each millisecond that the last one took, when nodes or settings have changed. */
const URGENT_REST_FACTOR = 4;
/** The same when only packs have changed, or nothing has. */
const ROUTINE_REST_FACTOR = 200;
const MIN_ROUTINE_REST_MS = 2000;
/** The least interval between scans while nothing changes. They go on, because time alone may make a repair due. */
const IDLE_REST_MS = 60_000;
/** The pause after a round that achieves nothing doubles up to this. */
const MAX_BACKOFF_MS = 120_000;
/** The rate of repair that the status shows is averaged over this time. */
const RATE_WINDOW_MS = 20_000;
/** Repair that can wait takes this many times as long when its targets are busy PCs. */
const BUSY_FACTOR = 10;
/** Bounds that extra time for one pack, because urgent work has to wait for the end of the round. */
const MAX_YIELD_MS = 8000;

/** A health scan, with when it ended, how long it took, and the state of the cluster when it began. */
interface TimedScan {
  healthScan: HealthScan;
  atMs: number;
  costMs: number;
  clusterState: string;
  changeCount: number;
}

/** The live bytes of some packs, as they will lie in a new one. */
export class CompactionPlan {
  readonly sources: Buffer[] = [];
  readonly relocations: Relocation[] = [];
  bytes = 0;
  readBytes = 0;
  extents = 0;
  hasSparse = false;

  constructor(readonly assignment: Assignment | undefined) {}
}

interface SchedulerParts extends DispatcherParts, WriteParts, WorkerParts {}

export class RepairScheduler implements Worker {
  readonly job: Job;
  /** Called with each scan that the scheduler makes for itself, before the work on it begins. */
  onHealthScan: ((healthScan: HealthScan) => void) | undefined;
  readonly #dispatcher: RepairDispatcher;
  #last: TimedScan | undefined;
  #seenSlot = 0;
  /** The pause after rounds that achieved nothing. */
  #backoff = { untilMs: 0, lengthMs: 0 };
  #recentRounds: { startMs: number; endMs: number; bytes: number }[] = [];
  #maxBytesPerSecond = 0;

  constructor(
    private readonly parts: SchedulerParts,
    rebuilder: ShardRebuilder,
  ) {
    this.job = new Job(parts, 'repair', 'Repair failed');
    this.#dispatcher = new RepairDispatcher(parts, rebuilder);
  }

  tick(): void {
    if (!this.parts.consensus.isLeading) this.#last = undefined;
    else if (this.job.isReady && this.#hasWork()) this.job.start(() => this.#step());
  }

  /**
   * Compacts in a round of its own, once the repair under way has ended. It gives up silently, as compaction can wait.
   */
  compact(plan: CompactionPlan, mayYield: boolean): Promise<void> {
    const { sources, relocations, bytes, readBytes, assignment } = plan;
    return this.job.run(async () => {
      const packs = sources.flatMap((id) => this.parts.catalog.packs.get(id) ?? []);
      const [pack, ...others] = packs;
      if (!pack || packs.length < sources.length) return;
      const { number } = present(this.parts.catalog.packs.row(pack.id));
      const m = Math.max(...packs.map(({ code }) => code.m));
      const repair = this.#policy().placeAnew({ number, bytes, m, assignment });
      if (!repair) return;
      const compaction = { others, relocations };
      const task = { pack, repair, bytes: readBytes, mayYield, compaction, assignment };
      const throttled = unwatched(this.#throttle({ ...task, bytes }));
      await this.#inRound(sources, (round, results) =>
        this.#dispatcher.dispatch(task, round, 0, results),
      );
      await this.job.restDuring(throttled);
    });
  }

  /** A scan for the status: a fresh one, or for a large catalog the scheduler's latest. */
  async healthScan(): Promise<HealthScan> {
    if (this.#last && this.parts.catalog.packs.highestNumber() > QUICK_SCAN_PACKS)
      return this.#last.healthScan;
    return scanHealth(this.parts);
  }

  /** The bytes left to repair, by the last scan and the rounds since. */
  get bytesLeft(): number {
    return this.#last?.healthScan.bytesLeft ?? 0;
  }

  get bytesPerSecond(): number {
    const nowMs = this.parts.clock.nowMs();
    this.#forgetOldRounds();
    const bytes = this.#recentRounds.reduce((sum, round) => sum + round.bytes, 0);
    const seconds = Math.max(1, (nowMs - (this.#recentRounds[0]?.startMs ?? nowMs)) / 1000);
    return Math.round(Math.min(this.#maxBytesPerSecond, bytes / seconds));
  }

  #forgetOldRounds(): void {
    this.#recentRounds = this.#recentRounds.filter(
      ({ endMs }) => this.parts.clock.nowMs() - endMs < RATE_WINDOW_MS,
    );
  }

  /**
   * Sleeps for as long as a task takes at `repair.rate`, which may change meanwhile, and longer if its targets are
   * busy.
   */
  async #throttle({ bytes, mayYield, repair: { targets } }: RepairTask): Promise<void> {
    const { clock, catalog, signal } = this.parts;
    for (let left = bytes; left > 0;) {
      const rate = catalog.settings.repairBytesPerSecond();
      await sleep(clock, SECOND_MS * Math.min(1, left / rate), signal);
      left -= rate;
    }
    const busyShare =
      targets.filter(({ node }) => this.#dispatcher.isBusy(node)).length / targets.length;
    if (!mayYield || busyShare === 0) return;
    const restedMs = (SECOND_MS * bytes) / catalog.settings.repairBytesPerSecond();
    await sleep(clock, busyShare * Math.min(MAX_YIELD_MS, (BUSY_FACTOR - 1) * restedMs), signal);
  }

  /** A fingerprint of the nodes and settings. When it changes, the queue is dropped and the packs are scanned again. */
  #clusterState(): string {
    const { catalog, presence } = this.parts;
    const nodes = catalog.nodes
      .enrolled()
      .map(({ id, standing, zone, capacityBytes }) => [
        presence.isUp(id),
        standing,
        zone,
        capacityBytes,
        presence.reportOf(id)?.offered.length,
        presence.diskOf(id)?.kind,
        presence.isMissingShards(id),
      ]);
    const isStable = presence.stableMs > MIN_STABLE_MS;
    return JSON.stringify([nodes, catalog.settings.all(), catalog.lab.plan(), isStable]);
  }

  #hasWork(): boolean {
    if (!this.#last) return true;
    const { clock, catalog, presence } = this.parts;
    const { healthScan, atMs, costMs, changeCount, clusterState } = this.#last;
    const ageMs = clock.nowMs() - atMs;
    const hasUnfinished = healthScan.packsWaiting + healthScan.packsLeft > 0;
    const mayHaveNews = hasUnfinished || changeCount !== catalog.packs.changeCount;
    const minRestMs = mayHaveNews ? MIN_ROUTINE_REST_MS : IDLE_REST_MS;
    const isRoutineDue = ageMs >= Math.max(minRestMs, ROUTINE_REST_FACTOR * costMs);
    // Cheap checks first: an idle leader asks this every second.
    const isQuiet =
      healthScan.basis.missing.size === 0 &&
      catalog.appliedSlot === this.#seenSlot &&
      presence.stableMs > 2 * MIN_STABLE_MS;
    if (isQuiet && !mayHaveNews && !isRoutineDue) return false;
    if (ageMs >= URGENT_REST_FACTOR * costMs) {
      this.#seenSlot = catalog.appliedSlot;
      if (this.#clusterState() !== clusterState) {
        this.#backoff = { untilMs: 0, lengthMs: 0 };
        healthScan.queue.length = 0;
        return true;
      }
    }
    if (clock.nowMs() < this.#backoff.untilMs) return false;
    return healthScan.queue.length > 0 || isRoutineDue;
  }

  async #step(): Promise<void> {
    const { clock, catalog } = this.parts;
    await readyToLead(this.parts);
    let scan = this.#last?.healthScan.queue.length ? this.#last : await this.#scan();
    while (
      scan.healthScan.queue.length > 0 &&
      clock.nowMs() >= this.#backoff.untilMs &&
      this.#clusterState() === scan.clusterState
    ) {
      await this.#round(scan.healthScan);
      if (scan.healthScan.queue.length > 0 && this.#isOutdated(scan)) scan = await this.#scan();
    }
    // An earlier leader may have left a round open, which keeps surplus shards from being removed.
    const transaction = catalog.repairs.current();
    if (transaction)
      await submit(
        this.parts,
        { kind: 'endRepair', transaction, moves: [], recoded: [] },
        'quorum',
      );
  }

  async #scan(): Promise<TimedScan> {
    const { clock, catalog } = this.parts;
    const startMs = clock.nowMs();
    const clusterState = this.#clusterState();
    const { changeCount } = catalog.packs;
    const healthScan = await scanHealth(this.parts, this.#policy());
    this.#last = {
      healthScan,
      atMs: clock.nowMs(),
      costMs: clock.nowMs() - startMs,
      clusterState,
      changeCount,
    };
    this.onHealthScan?.(healthScan);
    return this.#last;
  }

  /**
   * Whether to scan again in the middle of the queue: a pack that has become urgent since, through damage or the end of
   * a wait, must not queue behind hours of recoding.
   */
  #isOutdated({ healthScan, atMs, costMs }: TimedScan): boolean {
    const ageMs = this.parts.clock.nowMs() - atMs;
    return (
      ageMs >= Math.max(IDLE_REST_MS, ROUTINE_REST_FACTOR * costMs) ||
      (ageMs >= URGENT_REST_FACTOR * costMs && failuresSince(this.parts, healthScan) > 0)
    );
  }

  #policy(): RepairPolicy {
    return policyNow(this.parts, (node) => !this.#dispatcher.penalties.has(node));
  }

  async #round(healthScan: HealthScan): Promise<void> {
    const { catalog, presence, clock, logger } = this.parts;
    const upNodes = presence.upNodes().map(({ id }) => id);
    const lanes = Math.ceil(upNodes.length / NODES_PER_LANE);
    const rate = catalog.settings.repairBytesPerSecond();
    const slowest = Math.min(rate, this.#dispatcher.lowestBandwidthLimit(upNodes));
    const perLane = Math.min(
      PACKS_PER_LANE,
      Math.ceil((ROUND_SECONDS * slowest) / USUAL_PACK_BYTES),
    );
    const tasks = this.#plan(healthScan.queue, Math.min(MAX_REPAIRED_PACKS, lanes * perLane));
    if (tasks.length === 0) return new Promise((resolve) => clock.soon(resolve));
    // No pack is safe before the round ends, so if one is urgent, none may slow down for busy PCs.
    if (tasks.some(({ mayYield }) => !mayYield)) for (const task of tasks) task.mayYield = false;

    const startMs = clock.nowMs();
    let bytes = 0;
    let packs = 0;
    const rests: Promise<void>[] = [];
    const lane = async (round: RepairRound, results: RoundResults): Promise<void> => {
      for (let task = tasks.shift(); task; task = tasks.shift()) {
        const rest = unwatched(this.#throttle(task));
        rests.push(rest);
        if (await this.#dispatcher.dispatch(task, round, tasks.length, results)) {
          bytes += task.bytes;
          packs++;
        }
        if (tasks.length > 0) await rest;
      }
    };
    const results = await this.#inRound(
      tasks.map(({ pack }) => pack.id),
      (...args) => Promise.all(Array.from({ length: lanes }, () => lane(...args))),
    );

    // The status may use this scan for a long time yet, so the round's results are counted into it.
    for (const { pack } of results.recoded)
      healthScan.margin = Math.min(pack.code.m, healthScan.margin ?? Infinity);
    healthScan.packsLeft -= packs;
    healthScan.bytesLeft = Math.max(0, healthScan.bytesLeft - bytes);
    const done = { startMs, endMs: Infinity, bytes };
    this.#forgetOldRounds();
    this.#recentRounds.push(done);
    this.#maxBytesPerSecond = lanes * rate;
    const lengthMs =
      packs > 0 ? 0 : Math.min(MAX_BACKOFF_MS, Math.max(1000, 2 * this.#backoff.lengthMs));
    this.#backoff = { untilMs: clock.nowMs() + lengthMs, lengthMs };
    logger[healthScan.queue.length === 0 && packs > 0 ? 'info' : 'debug'](
      { packsLeft: healthScan.packsLeft, bytesPerSecond: this.bytesPerSecond },
      'Packs have been repaired or moved',
    );
    await this.job.restDuring(Promise.all(rests)).finally(() => (done.endMs = clock.nowMs()));
  }

  /** Opens a round in the log, which pins these packs, and ends it with the results that `work` has collected. */
  async #inRound(
    packs: Buffer[],
    work: (round: RepairRound, results: RoundResults) => Promise<unknown>,
  ): Promise<RoundResults> {
    const { parts } = this;
    const transaction = parts.random.bytes(TRANSACTION_ID_BYTES);
    const results: RoundResults = { moves: [], recoded: [] };
    await submit(parts, { kind: 'beginRepair', transaction, packs }, 'quorum');
    await work({ transaction, slot: parts.catalog.appliedSlot }, results);
    // A reader without a leader must find the new places on any member that survives.
    await submit(parts, { kind: 'endRepair', transaction, ...results }, 'availableCopies');
    return results;
  }

  /** Takes a round's packs off the queue, and plans each again, since the scan may be old. */
  #plan(queue: QueuedPack[], maxPacks: number): RepairTask[] {
    const { packs, nodes } = this.parts.catalog;
    const policy = this.#policy();
    const offers = offersNow(this.parts);
    const tasks: RepairTask[] = [];
    let takenCount = 0;
    let shardCount = 0;
    for (const { number } of queue.slice(0, maxPacks)) {
      if (shardCount + MAX_SHARDS > MAX_REPAIRED_SHARDS) break;
      takenCount++;
      const [facts] = packs.facts(number, 1);
      if (facts?.number !== number) continue;
      const repair = policy.plan(facts, offers.get(facts.id.toString('hex')));
      if (!repair) continue;
      const margin = policy.marginOf(facts);
      const isUrgent = margin <= 0 && margin < facts.m;
      const isAskedFor = facts.shards.some(({ node }) => nodes.get(node)?.standing === 'draining');
      shardCount += repair.targets.length;
      const pack = present(packs.get(facts.id));
      if (repair.source) present(pack.shards[repair.source.index]).node = repair.source.node;
      tasks.push({
        pack,
        repair,
        bytes: policy.costOf(facts, repair),
        mayYield: !isUrgent && !isAskedFor,
      });
    }
    queue.splice(0, takenCount);
    return tasks;
  }
}
