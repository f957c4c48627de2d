/**
 * Checks this node's shards against the catalog, in four kinds of pass:
 *
 * - `presence` checks that they exist: at every start, after a bad shard was found, and after the folders changed.
 * - `routine` reads every byte, slowly, once in `scrub.every`. Its progress survives a restart.
 * - `requested` reads every byte quickly, for `lanstore scrub`.
 * - `retry` reads the shards that are marked invalid.
 *
 * It repairs and removes nothing. Its findings stay in memory, and go into every report until the catalog agrees with
 * them. The leader then decides on repair (../repair/repair-policy.ts).
 */
import { throwIfAborted } from '../../base/abort.js';
import { sleep } from '../../base/clock.js';
import { MAX_REPORTED_SHARDS } from '../../base/limits.js';
import { MINUTE_MS, SECOND_MS } from '../../base/values/units.js';
import { ShardLayout } from '../../fec/layout.js';
import { shardFileName, type ShardId } from '../../persist/shards/shard-file.js';
import type { NodeReport } from '../../protocol/calls/membership-calls.js';
import type { ShardRecord, ShardStatus } from '../../protocol/shard-records.js';
import type { LocalState } from '../local-state.js';
import type { ClusterTime } from '../peers/cluster-time.js';
import { Job, type Worker } from '../worker.js';
import { loadIntact } from './intact-shard.js';
import type { ShardParts } from './shard-catalog.js';

const PAGE_SHARDS = 100;
const MAX_CHECKS_AT_ONCE = 8;
/** Only the routine pass yields to the PC's owner. The others look for lost data, or someone is waiting for them. */
const PACING = {
  presence: { factor: 2, minRestMs: 20 },
  requested: { factor: 0.25, minRestMs: 20 },
  routine: { factor: 50, minRestMs: 20, busyFactor: 10 },
  retry: { factor: 50, minRestMs: 20 },
};
/** While the catalog does not change, whether a pass is due is asked only this often. */
const IDLE_SECONDS = 10;
/** How often a routine pass saves its progress. It is also the shortest interval between two such passes. */
const SAVE_PROGRESS_MS = 60_000;
/** A disk that has failed may work again, so invalid shards are read again this long after the last pass. */
const RETRY_MS = 10 * MINUTE_MS;

type ScrubPass = keyof typeof PACING;

export interface ScrubberParts extends ShardParts {
  localState: LocalState;
  time: ClusterTime;
}

export class Scrubber implements Worker {
  readonly job: Job;
  /** By file name: bad shards that the catalog takes for valid, and intact ones that it has marked invalid. */
  readonly #findings = new Map<string, { shard: ShardId; isIntact: boolean }>();
  readonly #checks = new Map<string, Promise<boolean>>();
  #passedAtMs = -Infinity;
  #isPresenceDue = true;
  #seenSlot: number | undefined;
  /** Rises with each change to the folders. A pass that began before it may have missed that. */
  #changeCount = 0;
  /** Shard files have vanished, and no pass has checked all shards since. */
  #hasLoss = false;
  #isReportingLoss = false;

  constructor(private readonly parts: ScrubberParts) {
    this.job = new Job(parts, 'scrub', 'The scrub failed');
  }

  tick(second: number): void {
    const slot = this.parts.shardCatalog.appliedSlot;
    if (slot === undefined || slot !== this.#seenSlot || second % IDLE_SECONDS === 0)
      this.#startDuePass();
    this.#seenSlot = slot;
  }

  /** Returns the findings for a report, and drops those that the catalog has caught up with. */
  async report(): Promise<Pick<NodeReport, 'invalid' | 'offered' | 'scrub'>> {
    const report = {
      invalid: [] as ShardId[],
      offered: [] as ShardId[],
      scrub: this.parts.localState.current.scrub,
    };
    const findings = [...this.#findings];
    const shardStatuses =
      findings.length > 0
        ? await this.parts.shardCatalog.statusesOf(findings.map(([, { shard }]) => shard))
        : [];
    for (const [at, [name, finding]] of findings.entries()) {
      if (this.#findings.get(name) !== finding) continue;
      if (recordIfAlive(shardStatuses[at])?.isInvalid !== finding.isIntact)
        this.#findings.delete(name);
      else report[finding.isIntact ? 'offered' : 'invalid'].push(finding.shard);
    }
    return report;
  }

  get hasFindings(): boolean {
    return this.#findings.size > 0;
  }

  /** True from the first sign that shard files have vanished until the catalog knows of every missing one. */
  get isCounting(): boolean {
    this.#isReportingLoss = this.#hasLoss || (this.#isReportingLoss && this.hasFindings);
    return this.#isReportingLoss;
  }

  /** Starts a presence pass, because another program has changed the shard folders. */
  countAgain(hasLoss: boolean): void {
    this.#changeCount++;
    this.#isPresenceDue = true;
    this.#noteLoss(hasLoss);
    this.#startDuePass();
  }

  /** Drops the finding about a shard that has been written again. */
  forget(shard: ShardId): void {
    this.#findings.delete(shardFileName(shard));
  }

  /** Reads a suspect shard now, and returns whether it is intact. Concurrent checks of one shard share the read. */
  async check(shard: ShardId): Promise<boolean> {
    const name = shardFileName(shard);
    while (this.#checks.size >= MAX_CHECKS_AT_ONCE && !this.#checks.has(name))
      await Promise.race(this.#checks.values()).catch(() => undefined);
    const check =
      this.#checks.get(name) ??
      this.#ownRecord(shard)
        .then((shardRecord) => this.#examine(shardRecord, true))
        .finally(() => this.#checks.delete(name));
    this.#checks.set(name, check);
    return check;
  }

  #startDuePass(): void {
    const pass = this.job.isReady && this.#duePass();
    if (pass) this.job.start(() => this.#run(pass));
  }

  #noteLoss(hasLoss: boolean): void {
    this.#hasLoss ||= hasLoss;
    this.#isReportingLoss ||= hasLoss;
  }

  #duePass(): ScrubPass | undefined {
    const { shardCatalog, localState, time, clock } = this.parts;
    const maintenancePlan = shardCatalog.maintenancePlan();
    if (!maintenancePlan || shardCatalog.isCatchingUp) return undefined;
    if (maintenancePlan.scrubCount > localState.current.scrub.number) return 'requested';
    if (this.#isPresenceDue) return 'presence';
    if (clock.nowMs() - this.#passedAtMs > RETRY_MS) return 'retry';
    const { afterPack, finishedMs } = localState.current.routineScrub;
    // A time in the future comes from a clock that was wrong.
    const isDue =
      Math.abs(time.nowMs() - finishedMs) >=
      Math.max(SAVE_PROGRESS_MS, maintenancePlan.scrubEveryMs);
    return afterPack > 0 || isDue ? 'routine' : undefined;
  }

  async #run(pass: ScrubPass): Promise<void> {
    const { shardCatalog, clock, localState, time, signal, logger } = this.parts;
    const scrubCount = (): number => shardCatalog.maintenancePlan()?.scrubCount ?? 0;
    const number = scrubCount();
    const changeCount = this.#changeCount;
    if (pass === 'requested') await shardCatalog.scrubMetadata?.();
    let after = pass === 'routine' ? localState.current.routineScrub.afterPack : 0;
    let found = 0;
    let savedAtMs = clock.nowMs();
    const saveProgress = (): Promise<void> =>
      localState.change({ routineScrub: { ...localState.current.routineScrub, afterPack: after } });
    for (
      let page;
      (page = await shardCatalog.shardRecords(after, PAGE_SHARDS, pass === 'retry')).length > 0;
    ) {
      for (const shard of page) {
        while (this.#findings.size >= MAX_REPORTED_SHARDS / 2)
          await sleep(clock, SECOND_MS, signal);
        if (pass !== 'requested' && scrubCount() > number) return;
        if (pass === 'routine' && this.#isPresenceDue) {
          await saveProgress();
          return;
        }
        if (pass === 'retry' && this.#isPresenceDue) return;
        const startMs = clock.nowMs();
        const isIntact = await this.#examine(shard, pass !== 'presence');
        found += Number(!isIntact);
        this.#noteLoss(pass === 'presence' && !isIntact && !shard.isInvalid);
        throwIfAborted(signal);
        after = shard.number;
        await this.job.rest(clock.nowMs() - startMs, PACING[pass]);
      }
      if (pass !== 'routine' || clock.nowMs() - savedAtMs < SAVE_PROGRESS_MS) continue;
      savedAtMs = clock.nowMs();
      await saveProgress();
    }
    this.#passedAtMs = clock.nowMs();
    if ((pass === 'presence' || pass === 'requested') && changeCount === this.#changeCount) {
      this.#isPresenceDue = false;
      this.#hasLoss = false;
    }
    if (pass === 'presence' || pass === 'retry') return;
    logger.info({ badShards: found }, 'A scrub has finished');
    await localState.change({
      routineScrub: { afterPack: 0, finishedMs: time.nowMs() },
      ...(pass === 'requested' && { scrub: { number, found } }),
    });
  }

  /**
   * Whether a shard is intact. Notes a finding if the catalog disagrees. A shard that is not this node's counts as
   * intact.
   */
  async #examine(shardRecord: ShardRecord | undefined, isThorough: boolean): Promise<boolean> {
    if (!shardRecord) return true;
    const { shards, logger } = this.parts;
    const shard = { pack: Buffer.from(shardRecord.pack), index: shardRecord.index };
    const lastByte = new ShardLayout(shardRecord.packBytes, shardRecord.k).shardBytes - 1;
    const readsAll = isThorough || shardRecord.isInvalid;
    const isIntact = readsAll
      ? (await loadIntact(shards, shardRecord)) !== undefined
      : await shards.read(shard, lastByte, Buffer.alloc(1)).then(
          () => true,
          () => false,
        );
    if (isIntact && !shardRecord.isInvalid) return true;
    const known = await this.#ownRecord(shard);
    if (!known) return true;
    const name = shardFileName(shard);
    if (
      known.isInvalid === isIntact &&
      this.#findings.size < MAX_REPORTED_SHARDS &&
      !this.#findings.has(name)
    ) {
      this.#findings.set(name, { shard, isIntact });
      this.#isPresenceDue ||= !isIntact;
      if (!isIntact) logger.warn({ shard: name }, 'A shard is damaged or missing');
    }
    return isIntact;
  }

  async #ownRecord(shard: ShardId): Promise<ShardRecord | undefined> {
    return recordIfAlive((await this.parts.shardCatalog.statusesOf([shard]))[0]);
  }
}

function recordIfAlive(shardStatus: ShardStatus | undefined): ShardRecord | undefined {
  return shardStatus?.state === 'alive' ? shardStatus.shardRecord : undefined;
}
