/** Brings the cache up to date after a change that this client has made in the cluster. */
import { posix } from 'node:path';
import { LanStoreError } from '../../../base/errors.js';
import { childPath, isWithin, normalizePath } from '../../../base/paths.js';
import type { OperationOf } from '../../../protocol/operations.js';
import type { Remote } from '../../remote.js';
import { TransferTracker } from '../../backend/transfer.js';
import { LocalState } from './local-state.js';
import { refresh } from './refresh.js';

/** The refresh after a change is given up after this long, unless the path is pinned. */
const REFRESH_TIMEOUT_MS = 2000;

/**
 * Refreshes a changed path, so that the cache does not show the old state offline. If that fails, the cached path is
 * invalidated, or the user is warned if it is pinned. The change itself still succeeds.
 */
export async function refreshChanged(
  remote: Remote,
  local: LocalState,
  path: string,
  signal: AbortSignal | undefined,
): Promise<void> {
  const { session } = remote;
  const pins = local.bestEffort(() => local.pins);
  if (!pins) return;
  const isPinned = pins.some((pin) => isWithin(path, pin) || isWithin(pin, path));
  try {
    const tracker = new TransferTracker(path, {});
    await session.within(
      signal,
      (within) => refresh(remote, local, path, { tracker, signal: within, isOwn: true }),
      isPinned ? undefined : REFRESH_TIMEOUT_MS,
    );
    tracker.finish();
  } catch (error) {
    if (!(error instanceof LanStoreError)) throw error;
    if (isPinned)
      session.warn(
        `The pinned copy of ${path} is out of date until "lanstore sync". ${error.message}`,
      );
    else
      local.bestEffort((cache) =>
        cache.database.atomically(() => cache.invalidate(path, { pins, isPin: false })),
      );
  }
}

/** Refreshes both paths of a move. Pins move along with what they pin. */
export async function refreshMoved(
  remote: Remote,
  local: LocalState,
  move: OperationOf<'move'>,
  signal: AbortSignal | undefined,
): Promise<void> {
  const { path } = move;
  const to = normalizePath(move.to);
  const hasPins = local.bestEffort(() => local.pins.some((pin) => isWithin(pin, path)));
  const inside = { path: childPath(to, posix.basename(path)) };
  const isInside =
    hasPins &&
    (await remote.session
      .within(signal, (within) => remote.lookUp(inside, within))
      .then(
        ({ entry }) => entry.id.equals(local.cache.entry(path)?.id ?? Buffer.alloc(0)),
        () => false,
      ));
  const moved = isInside ? inside.path : to;
  if (hasPins) local.journal.movePins(path, moved);
  // The new path is refreshed first, so that pinned contents cannot be evicted in between.
  await refreshChanged(remote, local, moved, signal);
  await refreshChanged(remote, local, path, signal);
}
