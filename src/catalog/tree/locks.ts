/**
 * WebDAV's write locks. Gateways honour them, and nothing else does. A lock belongs to a path and not to an entry. Two
 * live locks may overlap only if both are shared.
 */
import { LanStoreError } from '../../base/errors.js';
import { MAX_LOCKS_SHOWN } from '../../base/limits.js';
import { isWithin, nameKey, pathOf, splitPath } from '../../base/paths.js';
import type { Sql } from '../../persist/sqlite/sql.js';
import type { LockChange } from '../../protocol/records.js';
import { isAdmin } from '../../security/access.js';
import type { Actor } from '../users/actor.js';

const MAX_LOCKS_EACH = 10_000;
/** How many locks below one path are searched for those that the user may see. */
const MAX_LOCKS_SEARCHED = 50_000;

export interface LockRow {
  token: Buffer;
  path: string;
  isDeep: number;
  isShared: number;
  owner: string;
  user: number;
  expiresMs: number;
}

const SELECT =
  'SELECT token, path, is_deep AS isDeep, is_shared AS isShared, owner, user, expires_ms AS expiresMs FROM locks';

export class Locks {
  constructor(private readonly sql: Sql) {}

  /** The live locks on a path and on the folders above it, and with `below` those within it that pass `isShown`. */
  around(
    names: string[],
    below: boolean,
    timeMs: number,
    isShown: (lock: LockRow) => boolean = () => true,
  ): LockRow[] {
    const key = nameKey(pathOf(names));
    const above = Array.from({ length: names.length + 1 }, (_, count) =>
      nameKey(pathOf(names.slice(0, count))),
    );
    const prefix = key === '/' ? '' : key;
    return [
      ...this.sql.all<LockRow>(
        `${SELECT} WHERE path IN (SELECT value FROM json_each(?)) AND expires_ms > ? LIMIT ?`,
        JSON.stringify(above),
        timeMs,
        MAX_LOCKS_SHOWN,
      ),
      ...(below ? this.#within(prefix, timeMs, isShown) : []),
    ];
  }

  change(
    change: LockChange,
    actor: Actor,
    checkMayWrite: (names: string[]) => void,
    timeMs: number,
  ): void {
    this.sql.run('DELETE FROM locks WHERE expires_ms <= ?', timeMs);
    const known = this.sql.get<LockRow>(`${SELECT} WHERE token = ?`, change.token);
    if (change.kind === 'take') {
      if (known) throw new LanStoreError('exists', 'That lock has been taken already.');
      return this.#take(change, actor, checkMayWrite, timeMs);
    }
    if (!known) throw new LanStoreError('not-found', 'There is no such lock.');
    if (known.user !== actor.id && !(change.kind === 'release' && isAdmin(actor)))
      throw new LanStoreError('denied', "That lock is another user's.");
    if (change.kind === 'release') this.sql.run('DELETE FROM locks WHERE token = ?', change.token);
    else {
      checkMayWrite(splitPath(known.path));
      this.sql.run(
        'UPDATE locks SET expires_ms = ? WHERE token = ?',
        timeMs + change.lifeMs,
        change.token,
      );
    }
  }

  #within(prefix: string, timeMs: number, isShown: (lock: LockRow) => boolean): LockRow[] {
    const shown: LockRow[] = [];
    for (
      let seen = 0;
      seen < MAX_LOCKS_SEARCHED && shown.length < MAX_LOCKS_SHOWN;
      seen += MAX_LOCKS_SHOWN
    ) {
      const page = this.sql.all<LockRow>(
        `${SELECT} WHERE path > ? AND path < ? AND expires_ms > ? LIMIT ? OFFSET ?`,
        `${prefix}/`,
        `${prefix}0`,
        timeMs,
        MAX_LOCKS_SHOWN,
        seen,
      );
      shown.push(...page.filter(isShown));
      if (page.length < MAX_LOCKS_SHOWN) break;
    }
    return shown.slice(0, MAX_LOCKS_SHOWN);
  }

  #take(
    { token, path, isDeep, isShared, owner, lifeMs }: Extract<LockChange, { kind: 'take' }>,
    { id: user }: Actor,
    checkMayWrite: (names: string[]) => void,
    timeMs: number,
  ): void {
    const names = splitPath(path);
    const key = nameKey(pathOf(names));
    checkMayWrite(names);
    const met = this.around(names, isDeep, timeMs).filter(
      (other) => other.isDeep === 1 || isWithin(other.path, key),
    );
    if (met.some((other) => !(isShared && other.isShared)))
      throw new LanStoreError('locked', `${path} is locked.`);
    if (
      met.length >= MAX_LOCKS_SHOWN / 10 ||
      this.sql.has('SELECT 1 FROM locks WHERE user = ? LIMIT 1 OFFSET ?', user, MAX_LOCKS_EACH - 1)
    )
      throw new LanStoreError(
        'limit-exceeded',
        `A user holds at most ${MAX_LOCKS_EACH} locks, and ${MAX_LOCKS_SHOWN / 10} share one path.`,
      );
    this.sql.run(
      'INSERT INTO locks VALUES (?, ?, ?, ?, ?, ?, ?)',
      token,
      key,
      Number(isDeep),
      Number(isShared),
      owner,
      user,
      timeMs + lifeMs,
    );
  }
}
