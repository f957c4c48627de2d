import { LanStoreError } from '../base/errors.js';
import type { Sql } from '../persist/sql.js';
import { ADMIN, type Grant, isAdmin } from '../security/access.js';
import type { Actor } from './people.js';

const MAX_GRANTS_ON_ENTRY = 1000;
/** That one user has made, with those on removed entries. */
const [MAX_GRANTS, MAX_ADMIN_GRANTS] = [10_000, 1_000_000];

interface GrantRow extends Pick<Grant, 'grantee' | 'access'> {
  days: number | null;
  from: number | null;
  to: number | null;
  untilMs: number | null;
}

/** Grants belong to entries, and so follow them through moves. */
export class Grants {
  constructor(private readonly sql: Sql) {}

  on(entry: number): Grant[] {
    return this.sql
      .all<GrantRow>(
        `SELECT grantee, access, days, from_minute AS "from", to_minute AS "to", until_ms AS untilMs FROM grants WHERE entry = ?`,
        entry,
      )
      .map(({ grantee, access, days, from, to, untilMs }) => ({
        grantee,
        access,
        days: days ?? undefined,
        hours: from === null || to === null ? undefined : { from, to },
        untilMs: untilMs ?? undefined,
      }));
  }

  /** Up to `most` entries that have grants, in order. */
  entriesAfter(after: number, most: number): number[] {
    return this.sql
      .all<{ entry: number }>(
        'SELECT DISTINCT entry FROM grants WHERE entry > ? ORDER BY entry LIMIT ?',
        after,
        most,
      )
      .map(({ entry }) => entry);
  }

  /** Up to `most` entries that have a grant to one of these, those from admins first. */
  entriesFor(grantees: string[], most: number): number[] {
    return this.sql
      .all<{ entry: number }>(
        `SELECT entry FROM grants JOIN entries ON number = entry
         WHERE grantee IN (SELECT value FROM json_each(?)) AND removed_ms IS NULL GROUP BY entry
         ORDER BY min(maker NOT IN (SELECT user FROM roles WHERE role = '${ADMIN}')), entry LIMIT ?`,
        JSON.stringify(grantees),
        most,
      )
      .map(({ entry }) => entry);
  }

  get haveSchedules(): boolean {
    return (
      this.sql.get(
        'SELECT 1 FROM grants WHERE coalesce(days, from_minute, until_ms) IS NOT NULL',
      ) !== undefined
    );
  }

  /** In place of one with the same grantee and access. */
  put(entry: number, { grantee, access, days, hours, untilMs }: Grant, maker: Actor): void {
    this.sql.run(
      'INSERT OR REPLACE INTO grants VALUES (?, ?, ?, ?, ?, ?, ?, ?)',
      entry,
      grantee,
      access,
      days ?? null,
      hours?.from ?? null,
      hours?.to ?? null,
      untilMs ?? null,
      maker.id,
    );
    if (
      this.sql.get(
        'SELECT 1 FROM grants WHERE entry = ? LIMIT 1 OFFSET ?',
        entry,
        MAX_GRANTS_ON_ENTRY,
      )
    )
      throw new LanStoreError(
        'limit-exceeded',
        `A path has at most ${MAX_GRANTS_ON_ENTRY} grants. Grant to a role instead.`,
      );
    const most = isAdmin(maker) ? MAX_ADMIN_GRANTS : MAX_GRANTS;
    if (this.sql.get('SELECT 1 FROM grants WHERE maker = ? LIMIT 1 OFFSET ?', maker.id, most))
      throw new LanStoreError(
        'limit-exceeded',
        `You have made ${most} grants, which is the most. Revoke some.`,
      );
  }

  /** False if there was none. */
  remove(entry: number, grantee: string): boolean {
    return (
      this.sql.all('DELETE FROM grants WHERE entry = ? AND grantee = ? RETURNING 1', entry, grantee)
        .length > 0
    );
  }
}
