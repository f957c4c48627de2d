import { throwIfAborted } from '../../base/abort.js';
import { sleep } from '../../base/clock.js';
import { MAX_REPORTED_SHARDS } from '../../base/limits.js';
import { MINUTE_MS, SECOND_MS } from '../../base/units.js';
import { ShardLayout } from '../../fec/layout.js';
import { shardFileName, type ShardId } from '../../persist/shard-file.js';
import type { Report } from '../../protocol/calls.js';
import { type Context, reportTrouble } from '../context.js';
import { loadIntact } from './intact.js';

const PAGE_SHARDS = 100;
const MOST_CHECKS_AT_ONCE = 8;
/** Rest for each millisecond of work, by the kind of pass. */
const REST_FACTORS = { presence: 2, requested: 0.25, routine: 50, retry: 50 };
const LEAST_REST_MS = 20;
const NOTE_EVERY_MS = 60_000;
/** A disk that has failed once may work again, so invalid shards get another look. */
const RETRY_MS = 10 * MINUTE_MS;

type Pass = keyof typeof REST_FACTORS;

/**
 * Checks this node's shards against the catalog: that they are there, at every start and after
 * one was found bad; and every byte,
 * slowly every `scrub.every` and quickly on demand. What it finds goes to the leader with the next report.
 */
export class Scrubber {
  /** Shards that are not as the catalog thinks, by file name. */
  readonly #findings = new Map<string, { shard: ShardId; isIntact: boolean }>();
  readonly #checks = new Map<string, Promise<boolean>>();
  #passedAtMs = -Infinity;
  #isPresenceDue = true;
  #isPassing = false;

  constructor(private readonly context: Context) {}

  /** Drops the findings that the catalog has caught up with. */
  report(): Pick<Report, 'invalid' | 'offered' | 'scrub'> {
    const { catalog, id, notes } = this.context;
    const report = {
      invalid: [] as ShardId[],
      offered: [] as ShardId[],
      scrub: notes.current.scrub,
    };
    for (const [name, { shard, isIntact }] of this.#findings) {
      const known = catalog.packs.factsOf(shard.pack)?.shards[shard.index];
      if (known?.node !== id || known.isInvalid !== isIntact) this.#findings.delete(name);
      else report[isIntact ? 'offered' : 'invalid'].push(shard);
    }
    return report;
  }

  get hasFindings(): boolean {
    return this.#findings.size > 0;
  }

  /** A shard has been written anew. */
  forget(shard: ShardId): void {
    this.#findings.delete(shardFileName(shard));
  }

  /** Reads a shard that somebody doubts. */
  async check(shard: ShardId): Promise<boolean> {
    const name = shardFileName(shard);
    while (this.#checks.size >= MOST_CHECKS_AT_ONCE && !this.#checks.has(name))
      await Promise.race(this.#checks.values());
    const check =
      this.#checks.get(name) ?? this.#examine(shard, true).finally(() => this.#checks.delete(name));
    this.#checks.set(name, check);
    return check;
  }

  /** Starts a pass if one is due. */
  work(): void {
    const pass = this.#isPassing ? undefined : this.#duePass();
    if (!pass) return;
    this.#isPassing = true;
    this.#run(pass)
      .catch((error: unknown) => reportTrouble(this.context, error, 'The scrub failed'))
      .finally(() => (this.#isPassing = false));
  }

  #duePass(): Pass | undefined {
    const { catalog, consensus, notes, time, clock } = this.context;
    if (!consensus.isCurrent) return undefined;
    if (catalog.repairs.scrubCount() > notes.current.scrub.number) return 'requested';
    if (this.#isPresenceDue) return 'presence';
    if (clock.nowMs() - this.#passedAtMs > RETRY_MS) return 'retry';
    const { afterPack, finishedMs } = notes.current.routineScrub;
    // A time in the future comes from a clock that was wrong.
    const isDue =
      Math.abs(time.nowMs() - finishedMs) >=
      Math.max(NOTE_EVERY_MS, catalog.settings.durationMs('scrub.every'));
    return afterPack > 0 || isDue ? 'routine' : undefined;
  }

  async #run(pass: Pass): Promise<void> {
    const { id, catalog, clock, notes, time, signal, logger } = this.context;
    const number = catalog.repairs.scrubCount();
    let after = pass === 'routine' ? notes.current.routineScrub.afterPack : 0;
    let [found, owedMs, notedAtMs] = [0, 0, clock.nowMs()];
    const noteProgress = (): Promise<void> =>
      notes.change({ routineScrub: { ...notes.current.routineScrub, afterPack: after } });
    for (
      let page;
      (page = catalog.packs.shardsOn(id, after, PAGE_SHARDS, pass === 'retry')).length > 0;
    ) {
      for (const shard of page) {
        while (this.#findings.size >= MAX_REPORTED_SHARDS / 2)
          await sleep(clock, SECOND_MS, signal);
        if (pass !== 'requested' && catalog.repairs.scrubCount() > number) return;
        if (pass === 'routine' && this.#isPresenceDue) {
          await noteProgress();
          return;
        }
        const startMs = clock.nowMs();
        found += Number(!(await this.#examine(shard, pass !== 'presence')));
        throwIfAborted(signal);
        after = shard.number;
        owedMs += REST_FACTORS[pass] * (clock.nowMs() - startMs);
        if (owedMs >= LEAST_REST_MS) await sleep(clock, owedMs, signal).then(() => (owedMs = 0));
      }
      if (pass !== 'routine' || clock.nowMs() - notedAtMs < NOTE_EVERY_MS) continue;
      notedAtMs = clock.nowMs();
      await noteProgress();
    }
    this.#passedAtMs = clock.nowMs();
    if (pass === 'presence' || pass === 'requested') this.#isPresenceDue = false;
    if (pass === 'presence' || pass === 'retry') return;
    logger.info({ badShards: found }, 'A scrub has finished');
    await notes.change({
      routineScrub: { afterPack: 0, finishedMs: time.nowMs() },
      ...(pass === 'requested' && { scrub: { number, found } }),
    });
  }

  /** True also for a shard that is not ours. */
  async #examine({ pack: packId, index }: ShardId, isThorough: boolean): Promise<boolean> {
    const { id, catalog, shards, logger, signal } = this.context;
    const shard = { pack: Buffer.from(packId), index };
    const pack = catalog.packs.get(packId);
    if (pack?.shards[index]?.node !== id) return true;
    const readsAll = isThorough || catalog.packs.factsOf(packId)?.shards[index]?.isInvalid === true;
    const lastByte = new ShardLayout(pack.bytes, pack.code.k).shardBytes - 1;
    const isIntact = readsAll
      ? (await loadIntact(shards, pack, index)) !== undefined
      : await shards.read(shard, lastByte, Buffer.alloc(1)).then(
          () => true,
          () => false,
        );
    const known = signal.aborted ? undefined : catalog.packs.factsOf(packId)?.shards[index];
    if (known?.node !== id) return true;
    const name = shardFileName(shard);
    if (
      known.isInvalid === isIntact &&
      (readsAll || !isIntact) &&
      this.#findings.size < MAX_REPORTED_SHARDS &&
      !this.#findings.has(name)
    ) {
      this.#findings.set(name, { shard, isIntact });
      this.#isPresenceDue ||= !isIntact;
      if (!isIntact) logger.warn({ shard: name }, 'A shard is damaged or missing');
    }
    return isIntact;
  }
}
