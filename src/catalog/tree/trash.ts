import { nameKey } from '../../base/paths.js';
import type { Sql } from '../../persist/sqlite/sql.js';
import { PURGING, ROOT_FOLDER } from '../schema.js';
import type { Removals } from '../users/removals.js';
import type { History } from './history.js';

/** Entries with one name that a search looks into, in all. */
const MAX_CANDIDATES = 10_000;
/** So that folders of any depth go. */
const MAX_VISITS = 500_000;

/** What has been removed stays in its folder, marked, until `trash.keep` is over. */
export class Trash {
  constructor(
    private readonly sql: Sql,
    private readonly history: History,
    private readonly removals: Removals,
  ) {}

  /** The entries that have had this path and are in the trash, alone or with a folder. The latest to go comes first. */
  find(names: string[]): number[] {
    let level = [{ number: ROOT_FOLDER, removedMs: Infinity }];
    let left = MAX_CANDIDATES;
    for (const name of names) {
      level = level.flatMap((parent) => {
        const rows = this.sql.all<{ number: number; removedMs: number | null }>(
          `SELECT number, removed_ms AS removedMs FROM entries WHERE parent = ? AND name_key = ? AND removed_ms IS NULL
           UNION ALL SELECT number, removed_ms FROM entries WHERE parent = ? AND name_key = ? AND removed_ms IS NOT NULL AND removed_ms != ${PURGING}
           ORDER BY number DESC LIMIT ?`,
          parent.number,
          nameKey(name),
          parent.number,
          nameKey(name),
          left,
        );
        left -= rows.length;
        return rows.map(({ number, removedMs }) => ({
          number,
          removedMs: removedMs ?? parent.removedMs,
        }));
      });
    }
    return level
      .filter(({ removedMs }) => removedMs < Infinity)
      .sort((a, b) => b.removedMs - a.removedMs)
      .map(({ number }) => number);
  }

  /** Up to `most` of those that were removed themselves, in the order of that, after the one given. */
  list(
    after: { removedMs: number; number: number },
    most: number,
  ): { number: number; removedMs: number }[] {
    return this.sql.all(
      'SELECT number, removed_ms AS removedMs FROM entries WHERE removed_ms >= ? AND (removed_ms, number) > (?, ?) ORDER BY removed_ms, number LIMIT ?',
      after.removedMs,
      after.removedMs,
      after.number,
      most,
    );
  }

  hasExpired(beforeMs: number): boolean {
    return this.sql.has('SELECT 1 FROM entries WHERE removed_ms <= ?', beforeMs);
  }

  /** Dooms what was removed no later than this, so that no part of it can be restored, and deletes about `most` rows. */
  purge(beforeMs: number, most: number, isHeld: (version: Buffer) => boolean): number {
    const children = (parent: number, count: number): number[] =>
      this.sql.column(
        `SELECT number FROM entries WHERE parent = ? AND removed_ms IS NULL
         UNION ALL SELECT number FROM entries WHERE parent = ? AND removed_ms IS NOT NULL LIMIT ?`,
        parent,
        parent,
        count,
      );
    const marked = this.sql.column(
      `UPDATE entries SET removed_ms = ${PURGING} WHERE number IN
         (SELECT number FROM entries WHERE removed_ms BETWEEN 0 AND ? ORDER BY removed_ms, number LIMIT ?) RETURNING number`,
      beforeMs,
      most,
    );
    const stack = this.sql.column<number>(
      `SELECT number FROM entries WHERE removed_ms = ${PURGING} ORDER BY number LIMIT ?`,
      MAX_VISITS / 10,
    );
    const opened = new Set<number>();
    let done = 0;
    for (
      let number;
      done < most && opened.size < MAX_VISITS && (number = stack.pop()) !== undefined;
    ) {
      if (!opened.has(number)) {
        opened.add(number);
        stack.push(number, ...children(number, most));
        continue;
      }
      done += this.history.dropAll(number, most, isHeld);
      if (
        children(number, 1).length > 0 ||
        this.sql.has('SELECT 1 FROM versions WHERE entry = ?', number)
      )
        continue;
      for (const table of ['grants', 'properties', 'portals'])
        this.sql.run(`DELETE FROM ${table} WHERE entry = ?`, number);
      this.sql.run('DELETE FROM usage WHERE folder = ?', number);
      this.removals.forget(number);
      done += this.sql.column(
        'DELETE FROM entries WHERE number = ? RETURNING number',
        number,
      ).length;
    }
    return marked.length + done;
  }
}
