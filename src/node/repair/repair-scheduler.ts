import { sleep } from '../../base/clock.js';
import { unwatched } from '../../base/deferred.js';
import { present } from '../../base/errors.js';
import { TRANSACTION_ID_BYTES } from '../../base/ids.js';
import { MAX_REPAIRED_PACKS, MAX_REPAIRED_SHARDS, MAX_SHARDS, MIB } from '../../base/limits.js';
import { SECOND_MS } from '../../base/values/units.js';
import type { RepairRound } from '../../protocol/calls/shard-calls.js';
import type { Relocation } from '../../protocol/records.js';
import { Job, type Worker, type WorkerParts } from '../worker.js';
import { readyToLead, submit, type WriteParts } from '../writes/acknowledgement.js';
import {
  costOf,
  failuresSince,
  type HealthScan,
  offersNow,
  policyNow,
  type RankedPack,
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

/** So many nodes share one lane, in which one pack is repaired at a time. */
const NODES_PER_LANE = 4;
const PACKS_PER_LANE = 4;
/** A round has fewer packs if the rate is low, since none is safe before it ends. */
const ROUND_SECONDS = 4;
const USUAL_PACK_BYTES = 8 * MIB;
/** A census of up to this many packs takes a moment, so `status` gets one of its own. */
const QUICK_SCAN_PACKS = 10_000;
/** Rest for each millisecond that a census took: when nodes have changed, and when only packs have. */
const URGENT_REST_FACTOR = 4;
const ROUTINE_REST_FACTOR = 200;
const MIN_ROUTINE_REST_MS = 2000;
/** With no change, time alone may make a repair due. */
const IDLE_REST_MS = 60_000;
const MAX_BACKOFF_MS = 120_000;
const RATE_WINDOW_MS = 20_000;
/** Work for busy PCs takes so many times as long. Urgent work waits for the round's end, so the extra has a bound. */
const BUSY_FACTOR = 10;
const MAX_YIELD_MS = 8000;

/** A census, and when and in what situation it was taken. */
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
}

interface SchedulerParts extends DispatcherParts, WriteParts, WorkerParts {}

/** On the leader: finds what needs repair, and has the nodes do it in rounds. */
export class RepairScheduler implements Worker {
  readonly job: Job;
  /** Told of each census that repair takes, before the work on it begins. */
  onHealthScan: ((healthScan: HealthScan) => void) | undefined;
  readonly #dispatcher: RepairDispatcher;
  #last: TimedScan | undefined;
  #seenSlot = 0;
  /** After rounds that achieved nothing. */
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

  /** In a round of its own, once repair has nothing more to do. It gives up quietly: compacting can wait. */
  compact(plan: CompactionPlan, mayYield: boolean): Promise<void> {
    const { sources, relocations, bytes, readBytes } = plan;
    return this.job.run(async () => {
      const packs = sources.flatMap((id) => this.parts.catalog.packs.get(id) ?? []);
      const [pack, ...others] = packs;
      if (!pack || packs.length < sources.length) return;
      const repair = this.#policy().placeAnew(bytes, Math.max(...packs.map(({ code }) => code.m)));
      if (!repair) return;
      const compaction = { others, relocations };
      const task = { pack, repair, bytes: readBytes, mayYield, compaction };
      const throttled = unwatched(this.#throttle({ ...task, bytes }));
      await this.#inRound(sources, (round, results) =>
        this.#dispatcher.dispatch(task, round, 0, results),
      );
      await this.job.restDuring(throttled);
    });
  }

  /** Of a large catalog, the latest that there is. */
  async healthScan(): Promise<HealthScan> {
    if (this.#last && this.parts.catalog.packs.highestNumber() > QUICK_SCAN_PACKS)
      return this.#last.healthScan;
    return scanHealth(this.parts);
  }

  /** As of the last census and the rounds since. */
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

  /** For as long as these bytes take at `repair.rate`, which may change meanwhile, and longer for targets that are busy. */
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
    return JSON.stringify([nodes, catalog.settings.all(), presence.stableMs > MIN_STABLE_MS]);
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
    // An earlier leader may have left one open, which keeps surplus shards from going.
    const transaction = catalog.repairs.current();
    if (transaction)
      await submit(this.parts, { kind: 'endRepair', transaction, moves: [], recoded: [] }, 'step');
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

  /** A pack that has become urgent since, by rot or by waiting, must not queue behind hours of recoding. */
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
    // No pack is safe before its round ends, so none may hold up one that cannot wait.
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

    // Status may go by this census for a long while yet.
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
    await submit(parts, { kind: 'beginRepair', transaction, packs }, 'step');
    await work({ transaction, slot: parts.catalog.appliedSlot }, results);
    // A reader without a leader must find the new places on any member that survives.
    await submit(parts, { kind: 'endRepair', transaction, ...results }, 'setting');
    return results;
  }

  /** Takes packs off the queue, and looks at each again, since the census may be old. */
  #plan(queue: RankedPack[], maxPacks: number): RepairTask[] {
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
        bytes: costOf(facts, repair, margin),
        mayYield: !isUrgent && !isAskedFor,
      });
    }
    queue.splice(0, takenCount);
    return tasks;
  }
}
