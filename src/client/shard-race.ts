import { abortError, Scope } from '../base/abort.js';
import type { Cancel, Clock } from '../base/clock.js';
import { deferred } from '../base/deferred.js';
import { toError } from '../base/errors.js';

/** Once half have arrived, the rest get as long again, and at least this. */
const LEAST_LAG_MS = 60;

export interface Race {
  clock: Clock;
  k: number;
  /** Shard indexes, the preferred first. */
  order: number[];
  /** How long the first half may take before more are asked. */
  patienceMs: number;
  leastLagMs?: number;
  fetch(index: number, signal: AbortSignal): Promise<Buffer>;
  signal: AbortSignal;
}

export interface RaceResult {
  /** Fewer than k if too many failed. */
  arrived: Map<number, Buffer>;
  failed: Map<number, Error>;
  /** Still on their way when a shard that was asked for later had arrived. */
  overtaken: number[];
}

/** Fetches k shards. Only when one fails or is late is another asked for, and the first k win. */
export async function raceShards(race: Race): Promise<RaceResult> {
  const { clock, k, order } = race;
  const scope = new Scope(race.signal);
  const arrived = new Map<number, Buffer>();
  const failed = new Map<number, Error>();
  const ended = deferred();
  const startMs = clock.nowMs();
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
    if (scope.signal.aborted) {
      onFailure(index, abortError(scope.signal));
      return;
    }
    arrived.set(index, bytes);
    if (arrived.size === k || arrived.size + failed.size === order.length) ended.resolve();
    else if (arrived.size === Math.ceil(k / 2))
      askMoreAfter(Math.max(race.leastLagMs ?? LEAST_LAG_MS, clock.nowMs() - startMs));
  }

  function onFailure(index: number, error: Error): void {
    if (scope.signal.aborted) {
      ended.reject(abortError(scope.signal));
      return;
    }
    failed.set(index, error);
    if (askedCount - failed.size < k) ask(1);
    if (arrived.size + failed.size === order.length) ended.resolve();
  }

  function askMoreAfter(delayMs: number): void {
    cancelTimer?.();
    if (askedCount === order.length) return;
    cancelTimer = clock.after(delayMs, () => {
      ask(k - arrived.size);
      askMoreAfter(2 * delayMs);
    });
  }

  ask(k);
  askMoreAfter(race.patienceMs);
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
