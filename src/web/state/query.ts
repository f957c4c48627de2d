/**
 * Keeps pages live by polling the API. A stream for each tab would use up a browser's six connections to the gateway.
 *
 * Each `useQuery` owns its timer and its last answer, and makes one request at a time. An answer that is overdue, or
 * whose renewal has failed, always comes with a `problem`.
 */
import { useEffect, useState } from 'preact/hooks';
import { messageOf } from '../../base/errors.js';
import { type ApiInput, type ApiName, type ApiOutput, callApi, hasStatus } from '../api.js';
import { Observable, useObservable } from './observable.js';

/** Once an answer is this much overdue, the last one is marked as stale. A leader election takes less. */
const OVERDUE_MS = 5000;
/** A poll gets at least this long before the last answer is marked as stale. */
const MIN_WAIT_MS = 1000;
const TIMEOUT_MS = 60_000;
/** A hidden tab polls no more often than this. */
const HIDDEN_PAUSE_MS = 30_000;
/** After a slow answer, the pause is this many times the answer's duration, up to `MAX_BACKOFF_INTERVALS` intervals. */
const BACKOFF_FACTOR = 5;
const MAX_BACKOFF_INTERVALS = 2;

/**
 * These statuses mean that the thing is gone or closed to the user. The last answer is then dropped, not kept as stale.
 */
const GONE_STATUSES = [401, 403, 404, 409];

export interface Query<T> {
  /** The last answer. It is kept when later polls fail. */
  data?: T;
  /** When that answer came, on this machine's clock. */
  atMs?: number;
  problem?: string;
}

const refreshCount = new Observable(0);

/** Makes every query poll again at once. */
export function refreshAll(): void {
  refreshCount.set(refreshCount.value + 1);
}

document.addEventListener('visibilitychange', () => {
  if (!document.hidden) refreshAll();
});

export function useQuery<N extends ApiName>(
  name: N,
  input: ApiInput<N>,
  everyMs = 5000,
): Query<ApiOutput<N>> {
  const [query, setQuery] = useState<Query<ApiOutput<N>>>({});
  useEffect(() => {
    const stop = new AbortController();
    let atMs = query.atMs;
    let timer = 0;
    const update = (changes: Query<ApiOutput<N>>): void => {
      if (!stop.signal.aborted) setQuery((last) => ({ ...last, ...changes }));
    };
    const poll = async (): Promise<void> => {
      const startMs = Date.now();
      if (atMs !== undefined && query.problem === undefined)
        timer = window.setTimeout(
          () => update({ problem: 'The cluster is slow to answer.' }),
          Math.max(MIN_WAIT_MS, atMs + everyMs + OVERDUE_MS - startMs),
        );
      try {
        const { result } = await callApi(
          name,
          input,
          AbortSignal.any([stop.signal, AbortSignal.timeout(TIMEOUT_MS)]),
        );
        update({ data: result, atMs: (atMs = Date.now()), problem: undefined });
      } catch (error) {
        atMs = undefined;
        update({
          problem: messageOf(error),
          ...(hasStatus(error, ...GONE_STATUSES) && { data: undefined, atMs: undefined }),
        });
      }
      clearTimeout(timer);
      const backoffMs = Math.min(
        BACKOFF_FACTOR * (Date.now() - startMs),
        MAX_BACKOFF_INTERVALS * everyMs,
      );
      if (!stop.signal.aborted)
        timer = window.setTimeout(
          () => void poll(),
          Math.max(everyMs, backoffMs, document.hidden ? HIDDEN_PAUSE_MS : 0),
        );
    };
    void poll();
    return () => {
      stop.abort();
      clearTimeout(timer);
    };
  }, [name, JSON.stringify(input), everyMs, useObservable(refreshCount)]);
  return query;
}
