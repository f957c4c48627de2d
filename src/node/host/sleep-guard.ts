/**
 * Makes a node hand over before its PC suspends, and keeps an always-on PC from suspending.
 *
 * `SleepGuard` holds a delay lock of systemd-logind while the PC is awake. When a suspend is announced, the node hands
 * over and the lock is released. An always-on node holds a block lock as well, and needs both because root or a
 * laptop's lid can override that. No lock on `idle` is taken, since desktops would then stop locking the screen.
 *
 * The node must never stay away on a PC that is awake. logind grants no lock during a suspend, so the guard keeps
 * asking for one, and takes any other answer for the end of the suspend. No failure here stops the node.
 */
import type { Cancel, Clock } from '../../base/clock.js';
import { messageOf } from '../../base/errors.js';
import type { Logger } from '../../base/logger.js';
import { MINUTE_MS, SECOND_MS } from '../../base/values/units.js';
import { type Lock, Logind, type LogindEvent, type Refusal } from './logind.js';
import { ALWAYS_ON_MARK, type LockMode } from './system-bus.js';

/** The pause before a lock is asked for again. It doubles with each failure. */
const MIN_RETRY_MS = SECOND_MS;
const MAX_RETRY_MS = 5 * MINUTE_MS;
/** How often logind is asked whether a suspend is still under way, in case its end is never announced. */
const SUSPEND_CHECK_MS = 5 * SECOND_MS;
/** What `systemd-inhibit --list` and desktops show. */
const REASONS: Record<LockMode, string> = {
  delay: 'Hands its duties to other nodes',
  block: 'Other PCs rely on the files that are stored here',
};

export interface Sleeper {
  /** Resolves when the node has handed over, or has given up. */
  prepareForSleep(): Promise<void>;
  resume(): void;
}

interface SleepGuardParts {
  busAddress: string;
  isAlwaysOn: boolean;
  clock: Clock;
  logger: Logger;
}

/** One suspend, from its announcement until the PC is awake again. */
interface Suspend {
  hasHandedOver: boolean;
}

export class SleepGuard {
  readonly #locks = new Map<LockMode, Lock>();
  #logind: Logind | undefined;
  #node: Sleeper | undefined;
  #suspend: Suspend | undefined;
  #isRenewing = false;
  #isRenewalDue = false;
  #cancelRetry: Cancel | undefined;
  #retryMs = MIN_RETRY_MS;
  /** The last message about the locks, which is not repeated. */
  #lastMessage = '';
  #isClosed = false;

  constructor(private readonly parts: SleepGuardParts) {
    void this.#renewLocks();
  }

  /** Guards this run of the node, until the returned function is called. The locks outlast a run. */
  attach(node: Sleeper): Cancel {
    this.#node = node;
    if (this.#suspend) void node.prepareForSleep();
    return () => (this.#node = undefined);
  }

  close(): void {
    this.#isClosed = true;
    this.#cancelRetry?.();
    this.#logind?.close();
    this.#release('delay');
    this.#release('block');
  }

  #onEvent(event: LogindEvent): void {
    if (event === 'sleep') return void this.#handOver();
    if (event === 'end') {
      this.#logind = undefined;
      return this.#renewLater(this.#retryMs);
    }
    if (event === 'wake') this.#resume();
    // A logind that has restarted usually knows the old locks, but need not.
    void this.#renewLocks();
  }

  async #handOver(): Promise<void> {
    const { clock, logger } = this.parts;
    const suspend: Suspend = (this.#suspend = { hasHandedOver: false });
    const startMs = clock.nowMs();
    logger.info({}, 'The PC is about to sleep, so the node hands over');
    this.#renewLater(SUSPEND_CHECK_MS);
    await this.#node?.prepareForSleep();
    if (this.#suspend !== suspend) return;
    suspend.hasHandedOver = true;
    logger.info({ tookMs: Math.round(clock.nowMs() - startMs) }, 'The node is ready to sleep');
    this.#release('delay');
  }

  #resume(): void {
    if (!this.#suspend) return;
    this.#suspend = undefined;
    this.parts.logger.info({}, 'The PC is awake');
    this.#node?.resume();
  }

  /** Takes every lock anew. A call during a renewal causes one more after it. */
  async #renewLocks(): Promise<void> {
    this.#isRenewalDue = true;
    if (this.#isRenewing) return;
    this.#isRenewing = true;
    while (this.#isRenewalDue && !this.#isClosed) {
      this.#isRenewalDue = false;
      await this.#takeLocks();
    }
    this.#isRenewing = false;
  }

  async #takeLocks(): Promise<void> {
    const { isAlwaysOn } = this.parts;
    const modes: LockMode[] = isAlwaysOn ? ['delay', 'block'] : ['delay'];
    this.#cancelRetry?.();
    for (const mode of modes) if (!(await this.#takeLock(mode))) return;
    this.#retryMs = MIN_RETRY_MS;
    this.#sayOnce(
      'info',
      {},
      isAlwaysOn ? 'The node keeps this PC from sleeping' : 'The node will hand over before sleep',
    );
  }

  /** False if there is no lock, in which case another try has been planned. */
  async #takeLock(mode: LockMode): Promise<boolean> {
    const suspendBefore = this.#suspend;
    const answer = await this.#ask(mode);
    const isLock = 'release' in answer;
    if (this.#isClosed) {
      if (isLock) answer.release();
      return false;
    }
    if (!isLock && answer.reason === 'suspending') {
      this.#renewLater(SUSPEND_CHECK_MS);
      return false;
    }
    // The answer says nothing about a suspend that was announced after the request.
    if (this.#suspend === suspendBefore) this.#resume();
    if (!isLock) {
      this.#onRefusal(mode, answer);
      return false;
    }
    // The old lock goes only now, so that there is no moment without one.
    this.#release(mode);
    this.#locks.set(mode, answer);
    if (this.#suspend?.hasHandedOver) this.#release('delay');
    return true;
  }

  async #ask(mode: LockMode): Promise<Lock | Refusal> {
    const { busAddress, clock, isAlwaysOn } = this.parts;
    const why = isAlwaysOn ? `${REASONS[mode]} ${ALWAYS_ON_MARK}` : REASONS[mode];
    try {
      this.#logind ??= new Logind(busAddress, clock, (event) => this.#onEvent(event));
      return await this.#logind.takeLock(mode, why);
    } catch (error) {
      return { reason: 'unavailable', cause: messageOf(error) };
    }
  }

  #onRefusal(mode: LockMode, { reason, cause }: Refusal): void {
    const { isAlwaysOn } = this.parts;
    const lost = [
      ...(mode === 'delay' ? ['hand over before sleep'] : []),
      ...(isAlwaysOn ? ['keep this PC from sleeping'] : []),
    ];
    // Containers and many servers have no logind, and never sleep.
    const level = isAlwaysOn || reason === 'denied' ? 'warn' : 'info';
    this.#sayOnce(level, { cause }, `The node cannot ${lost.join(' or ')}. See "lanstore doctor"`);
    this.#renewLater(this.#retryMs);
    this.#retryMs = Math.min(MAX_RETRY_MS, 2 * this.#retryMs);
  }

  #renewLater(delayMs: number): void {
    this.#cancelRetry?.();
    this.#cancelRetry = this.parts.clock.after(
      this.#suspend ? Math.min(delayMs, SUSPEND_CHECK_MS) : delayMs,
      () => void this.#renewLocks(),
    );
  }

  #release(mode: LockMode): void {
    this.#locks.get(mode)?.release();
    this.#locks.delete(mode);
  }

  #sayOnce(level: 'info' | 'warn', facts: Record<string, unknown>, message: string): void {
    if (message !== this.#lastMessage) this.parts.logger[level](facts, message);
    this.#lastMessage = message;
  }
}
