import type { Statement } from 'better-sqlite3';
import type { Database } from './database.js';

type Value = string | number | Buffer | null;

/** Runs constant SQL, prepared once, with values that are always bound and never spliced in. */
export class Sql {
  readonly #statements = new Map<string, Statement<Value[]>>();
  /** Undoes all that `work` did if it throws. May be nested. */
  readonly atomically: <T>(work: () => T) => T;

  constructor(private readonly database: Database) {
    this.atomically = database.transaction((work: () => unknown) => work()) as Sql['atomically'];
  }

  /** Returns the row id of the last insert. */
  run(sql: string, ...values: Value[]): number {
    return Number(this.#prepared(sql).run(...values).lastInsertRowid);
  }

  // eslint-disable-next-line @typescript-eslint/no-unnecessary-type-parameters -- the caller knows its query's columns
  get<Row>(sql: string, ...values: Value[]): Row | undefined {
    return this.#prepared(sql).get(...values) as Row | undefined;
  }

  all<Row>(sql: string, ...values: Value[]): Row[] {
    return this.#prepared(sql).all(...values) as Row[];
  }

  #prepared(sql: string): Statement<Value[]> {
    let statement = this.#statements.get(sql);
    if (!statement) this.#statements.set(sql, (statement = this.database.prepare<Value[]>(sql)));
    return statement;
  }
}
