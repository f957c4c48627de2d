import { abortError, onAbort } from './abort.js';

export type Cancel = () => void;

/** Time, passed in so that a test can supply its own. */
export interface Clock {
  /** Monotonic milliseconds. May stand still while the machine is suspended. */
  nowMs(): number;
  /** Milliseconds since 1970. May be wrong, and may jump. */
  wallMs(): number;
  after(delayMs: number, run: () => void): Cancel;
  /** Runs once the input that is ready now has been handled. */
  soon(run: () => void): void;
}

export const systemClock: Clock = {
  nowMs: () => performance.now(),
  wallMs: () => Date.now(),
  after(delayMs, run) {
    const timer = setTimeout(run, delayMs);
    return () => clearTimeout(timer);
  },
  soon(run) {
    setImmediate(run);
  },
};

/** Runs repeatedly. A stalled process gets one late run, never a burst. */
export function every(clock: Clock, periodMs: number, run: () => void): Cancel {
  const fire = (): void => {
    cancel = clock.after(periodMs, fire);
    run();
  };
  let cancel = clock.after(periodMs, fire);
  return () => cancel();
}

export function sleep(clock: Clock, delayMs: number, signal?: AbortSignal): Promise<void> {
  return new Promise((resolve, reject) => {
    if (signal?.aborted) throw abortError(signal);
    const cancel = clock.after(delayMs, () => {
      stopListening();
      resolve();
    });
    const stopListening = onAbort(signal, (error) => {
      cancel();
      reject(error);
    });
  });
}
