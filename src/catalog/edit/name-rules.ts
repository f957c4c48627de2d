/**
 * The catalog's own limits on new names: none may be blank, and no path too long. A catalog of format 1 may hold such
 * names already, and they stay usable. A `NameRules` lives for one command, only reads, and counts how much it has
 * read.
 */
import { LanStoreError, present } from '../../base/errors.js';
import { MAX_NAME_BYTES, MAX_PATH_BYTES } from '../../base/limits.js';
import { isBlank, pathOf, shortenedPath } from '../../base/paths.js';
import type { Sql } from '../../persist/sqlite/sql.js';
import type { EntryRow, Tree } from '../tree/tree.js';

/** How many entries one command may read to measure paths. The operation that exceeds this is the command's last. */
const MAX_MEASURED_ENTRIES = 1_000_000;

export class NameRules {
  #measured = 0;

  constructor(
    private readonly sql: Sql,
    private readonly tree: Tree,
  ) {}

  get isWithinLimit(): boolean {
    return this.#measured <= MAX_MEASURED_ENTRIES;
  }

  /** Throws if making this path would make a name that nobody can see. */
  checkNotBlank(names: string[]): void {
    const way = names.slice(0, 1 + names.findLastIndex(isBlank));
    if (way.length > 0 && !this.tree.find(way))
      throw new LanStoreError(
        'invalid-argument',
        `"${pathOf(way)}" ends in a name of only spaces. Give it a name that can be seen.`,
      );
  }

  /**
   * The length of the longest path at or below an entry, if the entry's own path has `bytes`. It is exact only if it
   * exceeds the limit.
   */
  longestPath({ number, type }: EntryRow, bytes: number): number {
    if (type !== 'directory') return bytes;
    // A folder is skipped if its subfolders could not reach the limit even in one chain of the longest names.
    const { longest, count } = present(
      this.sql.get<{ longest: number; count: number }>(
        `WITH RECURSIVE below (number, type, folders, bytes) AS (
           SELECT number, type, folders, ? FROM entries WHERE number = ?
           UNION ALL SELECT e.number, e.type, e.folders, bytes + 1 + length(CAST(e.name AS BLOB))
             FROM below b JOIN entries e ON e.parent = b.number AND e.removed_ms IS NULL
             WHERE b.type = 'directory' AND bytes + ${MAX_NAME_BYTES + 1} * (b.folders + 1) > ${MAX_PATH_BYTES})
         SELECT max(bytes) AS longest, count(*) AS count FROM below`,
        bytes,
        number,
      ),
    );
    this.#measured += count;
    return longest;
  }
}

export function pathTooLong(names: string[], bytes: number): LanStoreError {
  return new LanStoreError(
    'limit-exceeded',
    `That would make a path of ${bytes} bytes, and the most is ${MAX_PATH_BYTES}. Choose a shorter name or a higher folder than ${shortenedPath(pathOf(names), 400)}.`,
  );
}
