import { posix } from 'node:path';
import { LanStoreError } from '../../../base/errors.js';
import { childPath, isWithin, normalizePath } from '../../../base/paths.js';
import type { OperationOf } from '../../../protocol/operations.js';
import type { Remote } from '../../remote.js';
import { TransferTracker } from '../../backend/transfer.js';
import { LocalState } from './local-state.js';
import { refresh } from './refresh.js';

/** After a change, the cache is not worth a longer wait. A pin is. */
const REFRESH_TIMEOUT_MS = 2000;

/** Keeps the cache from showing, offline, what the user has just replaced. It never fails the change. */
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

/** The same for a change of names. Pins follow a move. */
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
  // The new place first, so that pinned contents are never free to go.
  await refreshChanged(remote, local, moved, signal);
  await refreshChanged(remote, local, path, signal);
}
