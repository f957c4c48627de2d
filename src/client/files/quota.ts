import { Session } from '../cluster/session.js';

export interface UserQuota {
  usedBytes: number;
  freeBytes: number;
}

/** `status` is among the dearer calls, and a file manager asks for every folder. */
const CACHE_MS = 10_000;
const cached = new WeakMap<Session, { atMs: number; quota: UserQuota }>();

/** What this user has stored, and how much more fits within the quota and the cluster. */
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
