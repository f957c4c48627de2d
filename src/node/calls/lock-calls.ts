/** The handlers for WebDAV's locks and properties, which are in the catalog so that all gateways share them. */
import { splitPath, splitStoredPath } from '../../base/paths.js';
import type { Handlers } from '../../protocol/invoke.js';
import { readerFor, type ReaderParts } from '../access/rights-check.js';
import { submit, type WriteParts } from '../writes/acknowledgement.js';

export function lockCalls(
  parts: ReaderParts & WriteParts,
): Handlers<'changeLock' | 'listLocks' | 'listProperties'> {
  const { catalog, time } = parts;
  return {
    async changeLock({ request, change }, peer) {
      await submit(parts, { kind: 'changeLock', change }, 'quorum', { peer, request });
      return {};
    },

    async listLocks({ stale, path, below }, peer) {
      const { actor, accessCheck } = await readerFor(parts, peer, stale);
      const names = splitPath(path);
      const nowMs = time.nowMs();
      const mayRead = (at: string[]): boolean => accessCheck.decide(at, 'read').isAllowed;
      // A lock on a folder above applies to this path, so it is shown even if the caller may not read that folder.
      const shown = mayRead(names)
        ? catalog.locks.around(names, below, nowMs, (lock) => mayRead(splitStoredPath(lock.path)))
        : [];
      return {
        locks: shown.map(({ isDeep, isShared, user, expiresMs, ...rest }) => ({
          ...rest,
          isDeep: isDeep === 1,
          isShared: isShared === 1,
          isOwn: user === actor.id,
          leftMs: Math.ceil(expiresMs - nowMs),
        })),
      };
    },

    async listProperties({ stale, ids }, peer) {
      const { view } = await readerFor(parts, peer, stale);
      return { all: ids.map((id) => view.properties(id)) };
    },
  };
}
