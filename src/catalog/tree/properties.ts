/**
 * The properties that WebDAV clients attach to files and folders. The catalog does not interpret them. It bounds their
 * number and size, and keeps each entry's `has_properties` in step.
 */
import { LanStoreError } from '../../base/errors.js';
import { MAX_PROPERTIES, MAX_PROPERTY_BYTES } from '../../base/limits.js';
import type { Sql } from '../../persist/sqlite/sql.js';
import type { OperationOf } from '../../protocol/operations.js';
import type { Property } from '../../protocol/records.js';

export class Properties {
  constructor(private readonly sql: Sql) {}

  of(entry: number): Property[] {
    return this.sql.all('SELECT name, value FROM properties WHERE entry = ?', entry);
  }

  /** Applies the changes in order. A property without a value is removed. It may throw halfway. */
  change(entry: number, changes: OperationOf<'describe'>['properties']): void {
    for (const { name, value } of changes) {
      if (value === undefined)
        this.sql.run('DELETE FROM properties WHERE entry = ? AND name = ?', entry, name);
      else this.sql.run('INSERT OR REPLACE INTO properties VALUES (?, ?, ?)', entry, name, value);
    }
    const all = this.of(entry);
    if (
      all.length > MAX_PROPERTIES ||
      all.reduce((sum, { name, value }) => sum + Buffer.byteLength(name + value), 0) >
        MAX_PROPERTY_BYTES
    )
      throw new LanStoreError(
        'limit-exceeded',
        `A file or folder has at most ${MAX_PROPERTIES} properties, of ${MAX_PROPERTY_BYTES} bytes in all.`,
      );
    this.sql.run(
      'UPDATE entries SET has_properties = ? WHERE number = ?',
      Number(all.length > 0),
      entry,
    );
  }
}
