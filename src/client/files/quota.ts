/** How much a user has stored and may still store. The answer is cached for each session, and is at most 10 s old. */
import { Session } from '../cluster/session.js';

export interface UserQuota {
  usedBytes: number;
  freeBytes: number;
}

/** The answer is cached this long, since `status` is a costly call and a file manager asks for every folder. */
const CACHE_MS = 10_000;
const cached = new WeakMap<Session, { atMs: number; quota: UserQuota }>();

/** Returns what this user has stored, and how much more fits within both the quota and the cluster. */
export async function userQuotaOf(session: Session, signal: AbortSignal): Promise<UserQuota> {
  const last = cached.get(session);
  if (last && session.clock.nowMs() - last.atMs < CACHE_MS) return last.quota;
  const [{ status }, { user }] = await Promise.all([
    session.lookup('status', {}, signal),
    session.lookup('describeUser', {}, signal),
  ]);
  const { usedBytes, quotaBytes = Infinity } = user;
  const quota = {
    usedBytes,
    freeBytes: Math.max(0, Math.min(status.availableBytes, quotaBytes - usedBytes)),
  };
  cached.set(session, { atMs: session.clock.nowMs(), quota });
  return quota;
}
