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
import { reportFailure } from '../worker.js';
import { loadIntact } from './intact-shard.js';
import type { ShardParts } from './shard-catalog.js';

const PAGE_SHARDS = 100;
const MAX_CHECKS_AT_ONCE = 8;
/** Rest for each millisecond of work, by the kind of pass. */
const REST_FACTORS = { presence: 2, requested: 0.25, routine: 50, retry: 50 };
/** So many times as much while the PC is busy. The other passes look for lost data, or are waited for. */
const BUSY_ROUTINE_FACTOR = 10;
const MIN_REST_MS = 20;
const NOTE_EVERY_MS = 60_000;
/** A disk that has failed once may work again, so invalid shards get another look. */
const RETRY_MS = 10 * MINUTE_MS;

type ScrubPass = keyof typeof REST_FACTORS;

export interface ScrubberParts extends ShardParts {
  localState: LocalState;
  time: ClusterTime;
}

/**
 * Checks this node's shards against the catalog: that they are there, at every start, after one
 * was found bad and after its folders were changed; and every byte, slowly every `scrub.every` and quickly on demand. What it
 * finds goes to the leader with the next report.
 */
export class Scrubber {
  /** Shards that are not as the catalog thinks, by file name. */
  readonly #findings = new Map<string, { shard: ShardId; isIntact: boolean }>();
  readonly #checks = new Map<string, Promise<boolean>>();
  #passedAtMs = -Infinity;
  #isPresenceDue = true;
  #isPassing = false;
  /** Rises with each change to the folders. A pass that began before it may have missed that. */
  #changeCount = 0;
  /** Shards have gone, and no pass has been through all of them since. */
  #hasLoss = false;
  #isReportingLoss = false;

  constructor(private readonly parts: ScrubberParts) {}

  /** Drops the findings that the catalog has caught up with. */
  async report(): Promise<Pick<NodeReport, 'invalid' | 'offered' | 'scrub'>> {
    const report = {
      invalid: [] as ShardId[],
      offered: [] as ShardId[],
      scrub: this.parts.localState.current.scrub,
    };
    const findings = [...this.#findings];
    const shardStatuses =
      findings.length > 0
        ? await this.parts.shardCatalog.judge(findings.map(([, { shard }]) => shard))
        : [];
    for (const [at, [name, finding]] of findings.entries()) {
      if (this.#findings.get(name) !== finding) continue;
      if (ownHolding(shardStatuses[at])?.isInvalid !== finding.isIntact)
        this.#findings.delete(name);
      else report[finding.isIntact ? 'offered' : 'invalid'].push(finding.shard);
    }
    return report;
  }

  get hasFindings(): boolean {
    return this.#findings.size > 0;
  }

  /** From the first sign that shards have gone until the catalog knows all of them. */
  get isCounting(): boolean {
    this.#isReportingLoss = this.#hasLoss || (this.#isReportingLoss && this.hasFindings);
    return this.#isReportingLoss;
  }

  /** Something else has changed the shards on the disk. */
  countAgain(hasLoss: boolean): void {
    this.#changeCount++;
    this.#isPresenceDue = true;
    this.#noteLoss(hasLoss);
    this.work();
  }

  /** A shard has been written anew. */
  forget(shard: ShardId): void {
    this.#findings.delete(shardFileName(shard));
  }

  /** Reads a shard that somebody doubts. */
  async check(shard: ShardId): Promise<boolean> {
    const name = shardFileName(shard);
    while (this.#checks.size >= MAX_CHECKS_AT_ONCE && !this.#checks.has(name))
      await Promise.race(this.#checks.values()).catch(() => undefined);
    const check =
      this.#checks.get(name) ??
      this.#ownHolding(shard)
        .then((shardRecord) => this.#examine(shardRecord, true))
        .finally(() => this.#checks.delete(name));
    this.#checks.set(name, check);
    return check;
  }

  /** Starts a pass if one is due. */
  work(): void {
    const pass = this.#isPassing ? undefined : this.#duePass();
    if (!pass) return;
    this.#isPassing = true;
    this.#run(pass)
      .catch((error: unknown) => reportFailure(this.parts, error, 'The scrub failed'))
      .finally(() => (this.#isPassing = false));
  }

  #noteLoss(hasLoss: boolean): void {
    this.#hasLoss ||= hasLoss;
    this.#isReportingLoss ||= hasLoss;
  }

  #duePass(): ScrubPass | undefined {
    const { localState, time, clock } = this.parts;
    const maintenancePlan = this.parts.shardCatalog.maintenancePlan();
    if (!maintenancePlan || this.parts.shardCatalog.isCatchingUp) return undefined;
    if (maintenancePlan.scrubCount > localState.current.scrub.number) return 'requested';
    if (this.#isPresenceDue) return 'presence';
    if (clock.nowMs() - this.#passedAtMs > RETRY_MS) return 'retry';
    const { afterPack, finishedMs } = localState.current.routineScrub;
    // A time in the future comes from a clock that was wrong.
    const isDue =
      Math.abs(time.nowMs() - finishedMs) >= Math.max(NOTE_EVERY_MS, maintenancePlan.scrubEveryMs);
    return afterPack > 0 || isDue ? 'routine' : undefined;
  }

  async #run(pass: ScrubPass): Promise<void> {
    const { clock, localState, time, signal, logger } = this.parts;
    const scrubCount = (): number => this.parts.shardCatalog.maintenancePlan()?.scrubCount ?? 0;
    const number = scrubCount();
    const changeCount = this.#changeCount;
    if (pass === 'requested') await this.parts.shardCatalog.scrubMetadata?.();
    let after = pass === 'routine' ? localState.current.routineScrub.afterPack : 0;
    let found = 0;
    let owedMs = 0;
    let notedAtMs = clock.nowMs();
    const noteProgress = (): Promise<void> =>
      localState.change({ routineScrub: { ...localState.current.routineScrub, afterPack: after } });
    for (
      let page;
      (page = await this.parts.shardCatalog.shardRecords(after, PAGE_SHARDS, pass === 'retry'))
        .length > 0;
    ) {
      for (const shard of page) {
        while (this.#findings.size >= MAX_REPORTED_SHARDS / 2)
          await sleep(clock, SECOND_MS, signal);
        if (pass !== 'requested' && scrubCount() > number) return;
        if (pass === 'routine' && this.#isPresenceDue) {
          await noteProgress();
          return;
        }
        if (pass === 'retry' && this.#isPresenceDue) return;
        const startMs = clock.nowMs();
        const isIntact = await this.#examine(shard, pass !== 'presence');
        found += Number(!isIntact);
        this.#noteLoss(pass === 'presence' && !isIntact && !shard.isInvalid);
        throwIfAborted(signal);
        after = shard.number;
        const yielding = pass === 'routine' && this.parts.isBusy() ? BUSY_ROUTINE_FACTOR : 1;
        owedMs += yielding * REST_FACTORS[pass] * (clock.nowMs() - startMs);
        if (owedMs >= MIN_REST_MS) await sleep(clock, owedMs, signal).then(() => (owedMs = 0));
      }
      if (pass !== 'routine' || clock.nowMs() - notedAtMs < NOTE_EVERY_MS) continue;
      notedAtMs = clock.nowMs();
      await noteProgress();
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

  /** True also for a shard that is not ours. */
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
    const known = await this.#ownHolding(shard);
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

  async #ownHolding(shard: ShardId): Promise<ShardRecord | undefined> {
    return ownHolding((await this.parts.shardCatalog.judge([shard]))[0]);
  }
}

function ownHolding(shardStatus: ShardStatus | undefined): ShardRecord | undefined {
  return shardStatus?.state === 'alive' ? shardStatus.shardRecord : undefined;
}
