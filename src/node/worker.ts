/**
 * The one shape of a node's background work. A node ticks a plain list of workers once a second.
 * A tick never waits: work that does runs as the worker's job, which keeps to one run at a time,
 * rests in proportion to the work's cost, yields to the PC's owner and reports failures.
 */
import { sleep } from '../base/clock.js';
import { deferred } from '../base/deferred.js';
import { hasCode, LanStoreError } from '../base/errors.js';
import { SECOND_MS } from '../base/values/units.js';
import { isDamage } from '../persist/sqlite/database.js';
import type { Runtime } from './runtime.js';

export interface WorkerParts extends Runtime {
  /** Whether other programs keep the PC busy. */
  isBusy: () => boolean;
}

export interface Worker {
  /** Missing for a worker that does all its work within a tick. */
  readonly job?: Job;
  /** The node does not stop during a run of the job, which has files open. */
  readonly delaysStop?: boolean;
  /** `second` counts the node's ticks from 1, so time spent in a suspend does not count. */
  tick(second: number): void;
  onLeaderChange?(): void;
}

interface Pacing {
  /** Milliseconds of rest for each millisecond of work. */
  factor: number;
  /** The rest is this many times as long while the PC is busy. */
  busyFactor?: number;
  /** Shorter rests are saved up until they reach this length. */
  minRestMs?: number;
}

export class Job {
  state: 'idle' | 'working' | 'resting' = 'idle';
  /** Resolves when the latest run has ended, however it ends. */
  ended = Promise.resolve();
  #readyAtMs = -Infinity;
  #owedMs = 0;

  /** `failure` is the log message for a run that fails. */
  constructor(
    private readonly parts: WorkerParts,
    readonly name: string,
    private readonly failure: string,
  ) {}

  get isReady(): boolean {
    return this.state === 'idle' && this.parts.clock.nowMs() >= this.#readyAtMs;
  }

  /** Keeps `start` from beginning a run for this long. Replaces any earlier delay. */
  postpone(delayMs: number): void {
    this.#readyAtMs = this.parts.clock.nowMs() + delayMs;
  }

  /** Begins a run in the background, if the job is ready. A failure is logged, and a later tick tries again. */
  start(work: () => Promise<unknown>, onFailure?: () => void): void {
    if (!this.isReady) return;
    this.run(work).catch((error: unknown) => {
      onFailure?.();
      reportFailure(this.parts, error, this.failure);
    });
  }

  /** Runs `work` after the present run, for a caller that waits for it and gets its failure. */
  async run(work: () => Promise<unknown>): Promise<void> {
    while (this.state !== 'idle') await this.ended;
    const { promise, resolve } = deferred();
    this.ended = promise;
    this.state = 'working';
    this.#owedMs = 0;
    try {
      await work();
    } finally {
      this.state = 'idle';
      resolve();
    }
  }

  /** Rests, within a run, for a step that took `workMs`. `isCalledOff` is asked each second, and ends the rest. */
  async rest(workMs: number, pacing: Pacing, isCalledOff?: () => boolean): Promise<void> {
    const { clock, signal, isBusy } = this.parts;
    const { factor, busyFactor = 1, minRestMs = 0 } = pacing;
    this.#owedMs += workMs * factor * (isBusy() ? busyFactor : 1);
    if (this.#owedMs < minRestMs) return;
    const untilMs = clock.nowMs() + this.#owedMs;
    const maxSleepMs = isCalledOff ? SECOND_MS : Infinity;
    this.#owedMs = 0;
    do
      await this.restDuring(
        sleep(clock, Math.min(maxSleepMs, Math.max(0, untilMs - clock.nowMs())), signal),
      );
    while (isCalledOff?.() === false && clock.nowMs() < untilMs);
  }

  /** Rests, within a run, until a wait that something other than the work's cost decides is over. */
  async restDuring(wait: Promise<unknown>): Promise<void> {
    this.state = 'resting';
    await wait.finally(() => (this.state = 'working'));
  }
}

/** Resolves once the runs that delay a stop have ended. */
export async function workersStopped(workers: Worker[]): Promise<void> {
  for (const { job, delaysStop } of workers) if (delaysStop) await job?.ended;
}

/** Logs a failure of background work, unless a stop or a change of leader explains it. */
export function reportFailure({ logger, signal }: Runtime, error: unknown, what: string): void {
  // Damage to the catalog is dealt with where it is found.
  if (signal.aborted || hasCode(error, 'not-leader', 'aborted') || isDamage(error)) return;
  if (error instanceof LanStoreError && error.code !== 'internal')
    logger.warn({ cause: error.message }, what);
  else logger.error({ err: error }, what);
}
