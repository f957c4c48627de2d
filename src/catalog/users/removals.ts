/**
 * Who could read each entry of the trash when it was removed. A right that a user gains after the removal, by a grant,
 * a role, a new account or a move of the folder, does not apply to the entry. At protocol level 1 nothing is recorded,
 * and the present rights alone decide.
 */
import { present } from '../../base/errors.js';
import type { Sql } from '../../persist/sqlite/sql.js';
import { EVERYONE, HOMES, isInForce, type LocalTime, type AclPath } from '../../security/access.js';
import type { ProtocolLevel } from '../cluster/protocol-level.js';
import { OWNERS } from '../schema.js';
import type { User } from './actor.js';

const THIS_SLOT = '(SELECT applied_slot FROM progress)';

/** Whether a user could read a removed entry. `isOwner` is true for a question about something in their home. */
export type ReaderCheck = (entry: number, isOwner: boolean) => boolean;

export class Removals {
  constructor(
    private readonly sql: Sql,
    private readonly protocolLevel: ProtocolLevel,
  ) {}

  /**
   * Records who can read an entry that is being removed. Its own grants do not count, since they lapse while it is in
   * the trash.
   */
  note(entry: number, aclPath: AclPath, localTime: LocalTime | undefined): void {
    if (!this.#isKept) return;
    const readers = new Set(
      aclPath.grants
        .filter(({ grant, on }) => on !== aclPath && isInForce(grant, localTime))
        .map(({ grant }) => grant.grantee),
    );
    if (aclPath.owner !== undefined) readers.add(`user:${aclPath.owner}`);
    if (aclPath.depth === 1 && aclPath.name === HOMES) readers.add(OWNERS);
    const grantees = JSON.stringify([...readers].sort());
    const list =
      this.sql.value<number>('SELECT number FROM reader_lists WHERE grantees = ?', grantees) ??
      this.sql.run('INSERT INTO reader_lists VALUES (NULL, ?)', grantees);
    this.sql.run(`INSERT OR REPLACE INTO removals VALUES (?, ${THIS_SLOT}, ?)`, entry, list);
  }

  /** Drops the record of an entry that has been restored or purged. */
  forget(entry: number): void {
    if (!this.#isKept) return;
    const list = this.sql.value<number>(
      'DELETE FROM removals WHERE entry = ? RETURNING list',
      entry,
    );
    if (list !== undefined && !this.sql.has('SELECT 1 FROM removals WHERE list = ?', list))
      this.sql.run('DELETE FROM reader_lists WHERE number = ?', list);
  }

  /** Records that the user has just been given a role, or with `everyone` has just been made. */
  noteRole(user: number, role: string): void {
    if (this.#isKept)
      this.sql.run(`INSERT OR REPLACE INTO role_starts VALUES (?, ?, ${THIS_SLOT})`, user, role);
  }

  /** The check is valid until the catalog changes. */
  checkFor({ id, name, roles }: Pick<User, 'id' | 'name' | 'roles'>): ReaderCheck {
    if (!this.#isKept) return () => true;
    const starts = new Map(
      this.sql
        .all<{ role: string; slot: number }>(
          'SELECT role, slot FROM role_starts WHERE user = ?',
          id,
        )
        .map(({ role, slot }) => [role, slot]),
    );
    const startOf = (role: string): number => starts.get(role) ?? -Infinity;
    const lists = new Map<number, Set<string>>();
    return (entry, isOwner) => {
      const removal = this.sql.get<{ slot: number; list: number }>(
        'SELECT slot, list FROM removals WHERE entry = ?',
        entry,
      );
      if (!removal || removal.slot < startOf(EVERYONE)) return false;
      const readers = lists.get(removal.list) ?? this.#readers(removal.list);
      lists.set(removal.list, readers);
      return (
        readers.has(`user:${name}`) ||
        (isOwner && readers.has(OWNERS)) ||
        [EVERYONE, ...roles].some(
          (role) => readers.has(`role:${role}`) && startOf(role) <= removal.slot,
        )
      );
    };
  }

  get #isKept(): boolean {
    return this.protocolLevel.current >= 2;
  }

  #readers(list: number): Set<string> {
    const grantees = present(
      this.sql.value<string>('SELECT grantees FROM reader_lists WHERE number = ?', list),
    );
    return new Set(JSON.parse(grantees) as string[]);
  }
}
