/** Hedged reads: fetches k shards of a pack, asks for more only when one fails or is late, and takes the first k. */
import { abortError, Scope } from '../base/abort.js';
import type { Cancel, Clock } from '../base/clock.js';
import { deferred } from '../base/deferred.js';
import { toError } from '../base/errors.js';
import { STRIPE_BYTES } from '../fec/layout.js';
import { stallTolerantTimeout } from '../mcast/channel/stall-monitor.js';

/** Once half of the shards have arrived, the rest get as long again before they count as late, and at least this. */
const MIN_LAG_MS = 60;

/**
 * While the link carries this share of its usual rate, a late shard is only queued, and another would add to the queue.
 */
const BUSY_SHARE = 0.6;

interface ShardRace {
  clock: Clock;
  k: number;
  /** Shard indexes, the preferred first. */
  order: number[];
  /** How long the first half may take before more are asked. */
  hedgeAfterMs: number;
  minLagMs?: number;
  /** The client's link: the bytes received so far, and the rate that it has been seen to carry. */
  link?: { receivedBytes(): number; bytesPerMs: number };
  fetch(index: number, signal: AbortSignal): Promise<Buffer>;
  signal: AbortSignal;
}

interface RaceResult {
  /** The shards by index. There are fewer than k if too many failed. */
  arrived: Map<number, Buffer>;
  failed: Map<number, Error>;
  /** The shards that were still on their way when one that was asked for later had arrived. */
  overtaken: number[];
}

export async function raceShards(race: ShardRace): Promise<RaceResult> {
  const { clock, k, order } = race;
  const scope = new Scope(race.signal);
  const arrived = new Map<number, Buffer>();
  const failed = new Map<number, Error>();
  const ended = deferred();
  const startMs = clock.nowMs();
  const startBytes = race.link?.receivedBytes() ?? 0;
  let askedCount = 0;
  let cancelTimer: Cancel | undefined;

  function ask(count: number): void {
    for (const index of order.slice(askedCount, askedCount + count)) {
      askedCount++;
      race.fetch(index, scope.signal).then(
        (bytes) => onArrival(index, bytes),
        (error: unknown) => onFailure(index, toError(error)),
      );
    }
  }

  function onArrival(index: number, bytes: Buffer): void {
    if (scope.signal.aborted) return ended.reject(abortError(scope.signal));
    arrived.set(index, bytes);
    if (arrived.size === k || arrived.size + failed.size === order.length) ended.resolve();
    else if (arrived.size === Math.ceil(k / 2))
      askMoreAfter(Math.max(race.minLagMs ?? MIN_LAG_MS, clock.nowMs() - startMs));
  }

  function onFailure(index: number, error: Error): void {
    if (scope.signal.aborted) return ended.reject(abortError(scope.signal));
    failed.set(index, error);
    if (askedCount - failed.size < k) ask(1);
    if (arrived.size + failed.size === order.length) ended.resolve();
  }

  function askMoreAfter(delayMs: number): void {
    cancelTimer?.();
    if (askedCount === order.length) return;
    const bytesBefore = race.link?.receivedBytes() ?? 0;
    const usualRate = Math.max(
      race.link?.bytesPerMs ?? 0,
      (bytesBefore - startBytes) / Math.max(1, clock.nowMs() - startMs),
    );
    cancelTimer = stallTolerantTimeout(clock, delayMs, () => {
      const bytes = (race.link?.receivedBytes() ?? 0) - bytesBefore;
      if (bytes > Math.max(STRIPE_BYTES, BUSY_SHARE * usualRate * delayMs))
        return askMoreAfter(Math.min(delayMs, 2 * MIN_LAG_MS));
      ask(k - arrived.size);
      askMoreAfter(2 * delayMs);
    });
  }

  ask(k);
  askMoreAfter(race.hedgeAfterMs);
  try {
    await ended.promise;
  } finally {
    cancelTimer?.();
    scope.end();
  }
  const lastWinner = order.findLastIndex((index) => arrived.has(index));
  const overtaken = order
    .slice(0, Math.max(0, lastWinner))
    .filter((index) => !arrived.has(index) && !failed.has(index));
  return { arrived, failed, overtaken };
}
