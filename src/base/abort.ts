/**
 * Cancellation with AbortSignal. A `Scope` is the lifetime of a piece of work: ending it, or aborting one of its
 * parents, aborts all that it started. Its creator must end it, which also removes its listeners from the parents.
 */
import { setMaxListeners } from 'node:events';
import { LanStoreError } from './errors.js';

/** The signal's reason if that is a LanStoreError, and otherwise an `aborted` error with the reason as its cause. */
export function abortError(signal: AbortSignal): LanStoreError {
  const reason: unknown = signal.reason;
  if (reason instanceof LanStoreError) return reason;
  return new LanStoreError('aborted', 'The operation was aborted.', { cause: reason });
}

export function throwIfAborted(signal: AbortSignal | undefined): void {
  if (signal?.aborted) throw abortError(signal);
}

/** Calls `run` on a later abort. Returns the function that stops listening. */
export function onAbort(
  signal: AbortSignal | undefined,
  run: (error: LanStoreError) => void,
): () => void {
  if (!signal) return () => undefined;
  const listener = (): void => run(abortError(signal));
  signal.addEventListener('abort', listener, { once: true });
  return () => signal.removeEventListener('abort', listener);
}

const ENDED = new LanStoreError('aborted', 'The operation has ended.');

export class Scope {
  readonly #controller = new AbortController();
  readonly #detach: (() => void)[];
  readonly signal: AbortSignal = this.#controller.signal;

  constructor(...parents: (AbortSignal | undefined)[]) {
    setMaxListeners(0, this.signal);
    this.#detach = parents.map((parent) => onAbort(parent, (error) => this.end(error)));
    const aborted = parents.find((parent) => parent?.aborted);
    if (aborted) this.end(abortError(aborted));
  }

  end(reason: unknown = ENDED): void {
    for (const detach of this.#detach) detach();
    this.#controller.abort(reason);
  }
}

/** Stops waiting for `work` on an abort. The work itself goes on. */
export function abortable<T>(work: Promise<T>, signal: AbortSignal | undefined): Promise<T> {
  if (!signal) return work;
  return new Promise((resolve, reject) => {
    const stopListening = onAbort(signal, reject);
    work.then(resolve, reject).finally(stopListening);
    throwIfAborted(signal);
  });
}
