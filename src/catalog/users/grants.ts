/**
 * The grants, each of which lets a user or a role read or write an entry and what is below it. A grant belongs to the
 * entry and not to its path, and so follows it through moves. The callers check who may change grants.
 */
import { LanStoreError } from '../../base/errors.js';
import type { Sql, Value } from '../../persist/sqlite/sql.js';
import { ADMIN, type Grant, isAdmin, isSameGrant } from '../../security/access.js';
import type { ProtocolLevel } from '../cluster/protocol-level.js';
import type { Actor } from './actor.js';

const MAX_GRANTS_ON_ENTRY = 1000;
/** How many grants one user may have made, counting those on removed entries. */
const MAX_GRANTS = 10_000;
const MAX_ADMIN_GRANTS = 1_000_000;

interface GrantRow extends Pick<Grant, 'grantee' | 'access'> {
  days: number | null;
  from: number | null;
  to: number | null;
  untilMs: number | null;
}

const COLUMNS =
  'grantee, access, days, from_minute AS "from", to_minute AS "to", until_ms AS untilMs';

function toGrant({ grantee, access, days, from, to, untilMs }: GrantRow): Grant {
  return {
    grantee,
    access,
    days: days ?? undefined,
    hours: from === null || to === null ? undefined : { from, to },
    untilMs: untilMs ?? undefined,
  };
}

function valuesOf({ grantee, access, days, hours, untilMs }: Grant): Value[] {
  return [grantee, access, days ?? null, hours?.from ?? null, hours?.to ?? null, untilMs ?? null];
}

export class Grants {
  constructor(
    private readonly sql: Sql,
    private readonly protocolLevel: ProtocolLevel,
  ) {}

  on(entry: number): Grant[] {
    return this.sql
      .all<GrantRow>(`SELECT ${COLUMNS} FROM grants WHERE entry = ?`, entry)
      .map(toGrant);
  }

  /** Up to `limit` entries that have grants, in order. */
  entriesAfter(after: number, limit: number): number[] {
    return this.sql.column(
      'SELECT DISTINCT entry FROM grants WHERE entry > ? ORDER BY entry LIMIT ?',
      after,
      limit,
    );
  }

  /** Up to `limit` entries that have a grant to one of these grantees. Those that an admin has granted come first. */
  entriesFor(grantees: string[], limit: number): number[] {
    return this.sql.column(
      `SELECT entry FROM grants JOIN entries ON number = entry
         WHERE grantee IN (SELECT value FROM json_each(?)) AND removed_ms IS NULL GROUP BY entry
         ORDER BY min(maker NOT IN (SELECT user FROM roles WHERE role = '${ADMIN}')), entry LIMIT ?`,
      JSON.stringify(grantees),
      limit,
    );
  }

  get haveSchedules(): boolean {
    return this.sql.has(
      'SELECT 1 FROM grants WHERE coalesce(days, from_minute, until_ms) IS NOT NULL',
    );
  }

  /** Stores a grant in place of those with the same grantee and access. */
  put(entry: number, grant: Grant, maker: Actor): void {
    if (this.protocolLevel.current >= 2)
      this.sql.run(
        'DELETE FROM grants WHERE entry = ? AND grantee = ? AND access = ?',
        entry,
        grant.grantee,
        grant.access,
      );
    this.sql.run(
      `INSERT OR REPLACE INTO grants (entry, grantee, access, days, from_minute, to_minute, until_ms, maker)
       VALUES (?, ?, ?, ?, ?, ?, ?, ?)`,
      entry,
      ...valuesOf(grant),
      maker.id,
    );
    this.#checkLimits(entry, maker);
  }

  /** Stores a grant beside the others, and replaces only an identical one. It needs format 2. */
  add(entry: number, grant: Grant, maker: Actor): void {
    this.removeOne(entry, grant);
    this.sql.run(
      `INSERT INTO grants (entry, grantee, access, days, from_minute, to_minute, until_ms, maker, ordinal)
       VALUES (?, ?, ?, ?, ?, ?, ?, ?, (SELECT ifnull(max(ordinal) + 1, 0) FROM grants WHERE entry = ?))`,
      entry,
      ...valuesOf(grant),
      maker.id,
      entry,
    );
    this.#checkLimits(entry, maker);
  }

  /** Returns false if there was no such grant. It needs format 2. */
  removeOne(entry: number, grant: Grant): boolean {
    const where = 'entry = ? AND grantee = ? AND access = ?';
    const key = [entry, grant.grantee, grant.access];
    const row = this.sql
      .all<GrantRow & { ordinal: number }>(
        `SELECT ${COLUMNS}, ordinal FROM grants WHERE ${where}`,
        ...key,
      )
      .find((one) => isSameGrant(toGrant(one), grant));
    if (row) this.sql.run(`DELETE FROM grants WHERE ${where} AND ordinal = ?`, ...key, row.ordinal);
    return row !== undefined;
  }

  /** Removes all of a grantee's grants on an entry. Returns false if there was none. */
  remove(entry: number, grantee: string): boolean {
    return (
      this.sql.all('DELETE FROM grants WHERE entry = ? AND grantee = ? RETURNING 1', entry, grantee)
        .length > 0
    );
  }

  #checkLimits(entry: number, maker: Actor): void {
    if (
      this.sql.has(
        'SELECT 1 FROM grants WHERE entry = ? LIMIT 1 OFFSET ?',
        entry,
        MAX_GRANTS_ON_ENTRY,
      )
    )
      throw new LanStoreError(
        'limit-exceeded',
        `A path has at most ${MAX_GRANTS_ON_ENTRY} grants. Grant to a role instead.`,
      );
    const limit = isAdmin(maker) ? MAX_ADMIN_GRANTS : MAX_GRANTS;
    if (this.sql.has('SELECT 1 FROM grants WHERE maker = ? LIMIT 1 OFFSET ?', maker.id, limit))
      throw new LanStoreError(
        'limit-exceeded',
        `You have made ${limit} grants, which is the most. Revoke some.`,
      );
  }
}
