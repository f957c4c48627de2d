/** The objects through which one command changes files. They share one `TreeEdit`, and end with the command. */
import type { Sql } from '../../persist/sqlite/sql.js';
import type { MergeNote } from '../../protocol/operations.js';
import type { CatalogTables } from '../tables.js';
import { ContentWriter } from './content-writer.js';
import { FileEdit } from './file-edit.js';
import { Merge } from './merge.js';
import type { TreeEdit } from './tree-edit.js';

export class Editors {
  readonly files: FileEdit;
  readonly merge: Merge;

  /** New extents may lie only in the packs of `transaction`. */
  constructor(
    sql: Sql,
    readonly catalog: CatalogTables,
    readonly edit: TreeEdit,
    transaction?: Buffer,
  ) {
    const contents = new ContentWriter(sql, catalog, { ...edit.context, transaction });
    this.files = new FileEdit(sql, catalog, edit, contents);
    this.merge = new Merge(catalog.tree, catalog.history, edit, this.files);
  }

  /** Runs a merge whole or not at all. Returns its note, or true if it came out as asked. */
  merging(work: (merge: Merge) => MergeNote | undefined): MergeNote | true {
    return this.edit.atomically(() => work(this.merge)) ?? true;
  }
}
