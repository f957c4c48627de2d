import { Session } from '../cluster/session.js';

export interface UserQuota {
  usedBytes: number;
  freeBytes: number;
}

/** `status` is among the dearer calls, and a file manager asks for every folder. */
const KEPT_MS = 10_000;
const known = new WeakMap<Session, { atMs: number; room: UserQuota }>();

/** What this user has stored, and how much more fits within the quota and the cluster. */
export async function userQuotaOf(session: Session, signal: AbortSignal): Promise<UserQuota> {
  const last = known.get(session);
  if (last && session.clock.nowMs() - last.atMs < KEPT_MS) return last.room;
  const [
    { status },
    {
      user: { usedBytes, quotaBytes = Infinity },
    },
  ] = await Promise.all([
    session.lookup('status', {}, signal),
    session.lookup('describeUser', {}, signal),
  ]);
  const room = {
    usedBytes,
    freeBytes: Math.max(0, Math.min(status.availableBytes, quotaBytes - usedBytes)),
  };
  known.set(session, { atMs: session.clock.nowMs(), room });
  return room;
}
