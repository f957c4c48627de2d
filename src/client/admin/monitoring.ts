/** Reads the cluster's events and samples. Any member answers these calls, with or without a quorum. */
import { LanStoreError } from '../../base/errors.js';
import { MAX_EVENTS } from '../../base/limits.js';
import {
  type ClusterEvent,
  type Sample,
  type Span,
  SPAN_NAMES,
} from '../../protocol/monitoring.js';
import type { Abortable, Session } from '../cluster/session.js';

export const DEFAULT_EVENT_LIMIT = 100;

export interface EventOptions {
  /**
   * At most this many events are returned. It goes from 1 to 5,000, which is all that are kept, and the default is 100.
   */
  limit?: number | undefined;
}

/** Returns the latest events, newest first. */
export async function readEvents(
  session: Session,
  { limit = DEFAULT_EVENT_LIMIT, signal }: EventOptions & Abortable,
): Promise<ClusterEvent[]> {
  if (!Number.isInteger(limit) || limit < 1 || limit > MAX_EVENTS)
    throw new LanStoreError(
      'invalid-argument',
      `The limit must be a whole number from 1 to ${MAX_EVENTS}, and not ${limit}.`,
    );
  return (await session.lookup('readEvents', { limit }, signal)).events;
}

/** Returns samples oldest first, at steps of 10 s, 5 min or 2 h. Times without a leader are left out. */
export async function readHistory(
  session: Session,
  span: Span,
  signal?: AbortSignal,
): Promise<Sample[]> {
  if (!SPAN_NAMES.includes(span))
    throw new LanStoreError('invalid-argument', `"${span}" is not hour, day or month.`);
  return (await session.lookup('readHistory', { span }, signal)).samples;
}
