import { posix } from 'node:path';
import { systemClock } from '../../base/clock.js';
import { fallBackTo } from '../../base/errors.js';
import { evictOldest } from '../../base/iteration.js';
import { nameKey } from '../../base/paths.js';
import { MINUTE_MS } from '../../base/values/units.js';
import { type Bearer, copy, findIfThere, type Listed } from '../../client/index.js';

const REMEMBERED_MS = MINUTE_MS;
const MAX_REMEMBERED = 1000;
const BACKUP_NAME = /^~|~$|\.(tmp|bak)$|^[0-9A-F]{8}$/i;

/** Word moves a document aside, and then moves its new state in. This remembers the first step, so that the history can stay with the name. */
export class SaveTracker {
  readonly #movedAside = new Map<string, { backup: string; id: Buffer; atMs: number }>();

  noteMove({ path, entry }: Listed, to: string): void {
    if (
      !entry.version ||
      entry.outside ||
      nameKey(posix.dirname(to)) !== nameKey(posix.dirname(path)) ||
      !BACKUP_NAME.test(posix.basename(to)) ||
      BACKUP_NAME.test(entry.name)
    )
      return;
    this.#movedAside.set(nameKey(path), { backup: to, id: entry.id, atMs: systemClock.nowMs() });
    evictOldest(this.#movedAside, MAX_REMEMBERED);
  }

  /** Before a file is moved to a free name: gives that back to the one that has just left it, and leaves a copy in its place. */
  async restoreHistory(
    { remote }: Bearer,
    source: Listed,
    path: string,
    signal: AbortSignal,
  ): Promise<void> {
    const moved = this.#movedAside.get(nameKey(path));
    this.#movedAside.delete(nameKey(path));
    if (
      !moved ||
      systemClock.nowMs() - moved.atMs > REMEMBERED_MS ||
      moved.id.equals(source.entry.id) ||
      !source.entry.version
    )
      return;
    if (!(await findIfThere(remote, moved.backup, signal))?.entry.id.equals(moved.id)) return;
    await remote.change({ kind: 'move', path: moved.backup, to: path }, signal);
    // Without the copy, the old state is still a version.
    await copy(remote, path, moved.backup, { signal }).catch(fallBackTo(undefined, 'over-quota'));
  }
}
