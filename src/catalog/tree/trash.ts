/**
 * The trash. A removed entry keeps its row and its parent, with the time of its removal, until `trash.keep` is over.
 *
 * Purging takes many bounded steps. The first marks the entry as `PURGING`, after which no part of it can be restored.
 * Rows are then deleted from the leaves up, so that no entry is left without its parent.
 */
import { nameKey } from '../../base/paths.js';
import type { Sql } from '../../persist/sqlite/sql.js';
import { PURGING, ROOT_FOLDER } from '../schema.js';
import type { Removals } from '../users/removals.js';
import type { History } from './history.js';

/** How many entries one search by path may look at. Any number of removed entries can have had the same name. */
const MAX_CANDIDATES = 10_000;
/**
 * How many entries one step of purging may visit. It is high, so that a step reaches the leaves of a very deep folder.
 */
const MAX_VISITS = 500_000;

export class Trash {
  constructor(
    private readonly sql: Sql,
    private readonly history: History,
    private readonly removals: Removals,
  ) {}

  /**
   * The entries that have had this path and are in the trash, alone or with a folder. The latest removal comes first.
   */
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

  /**
   * Up to `limit` entries that were removed themselves and not with a folder, in the order of their removal, after the
   * one given.
   */
  list(
    after: { removedMs: number; number: number },
    limit: number,
  ): { number: number; removedMs: number }[] {
    return this.sql.all(
      'SELECT number, removed_ms AS removedMs FROM entries WHERE removed_ms >= ? AND (removed_ms, number) > (?, ?) ORDER BY removed_ms, number LIMIT ?',
      after.removedMs,
      after.removedMs,
      after.number,
      limit,
    );
  }

  hasExpired(beforeMs: number): boolean {
    return this.sql.has('SELECT 1 FROM entries WHERE removed_ms <= ?', beforeMs);
  }

  /**
   * Marks what was removed no later than `beforeMs` as being purged, and deletes about `limit` rows. Returns a count of
   * the work done.
   */
  purge(beforeMs: number, limit: number, isHeld: (version: Buffer) => boolean): number {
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
      limit,
    );
    const stack = this.sql.column<number>(
      `SELECT number FROM entries WHERE removed_ms = ${PURGING} ORDER BY number LIMIT ?`,
      MAX_VISITS / 10,
    );
    const opened = new Set<number>();
    let done = 0;
    for (
      let number;
      done < limit && opened.size < MAX_VISITS && (number = stack.pop()) !== undefined;
    ) {
      if (!opened.has(number)) {
        opened.add(number);
        stack.push(number, ...children(number, limit));
        continue;
      }
      done += this.history.dropAll(number, limit, isHeld);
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
