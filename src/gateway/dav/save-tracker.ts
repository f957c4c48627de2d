/**
 * Keeps a file's history with its name when a program saves by renaming. Word, for one, moves the document to a backup
 * name and then moves a new file into its place, which would leave the versions with the backup.
 *
 * A gateway has one tracker, which remembers the first move for a short time, in memory only. If it has forgotten, the
 * two moves are simply carried out as asked.
 */
import { posix } from 'node:path';
import { systemClock } from '../../base/clock.js';
import { fallBackTo } from '../../base/errors.js';
import { evictOldest } from '../../base/iteration.js';
import { nameKey } from '../../base/paths.js';
import { MINUTE_MS } from '../../base/values/units.js';
import { type Bearer, copy, findIfThere, type Listed } from '../../client/index.js';

/** Two moves that are further apart than this do not count as one save. */
const REMEMBERED_MS = MINUTE_MS;
const MAX_REMEMBERED = 1000;
const BACKUP_NAME = /^~|~$|\.(tmp|bak)$|^[0-9A-F]{8}$/i;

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

  /**
   * Call it before `source` is moved to the free name `path`. If a file has just been moved from there to a backup
   * name, this moves it back and leaves a copy as the backup, so that `source` becomes its next version.
   */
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
    // The copy may exceed the quota. The old content is then still there as a version.
    await copy(remote, path, moved.backup, { signal }).catch(fallBackTo(undefined, 'over-quota'));
  }
}
