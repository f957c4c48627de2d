/**
 * Runs SQL on one database, and caches the prepared statements. Callers pass constant SQL and bind all values, so the
 * cache stays bounded and no value is ever spliced into a statement.
 */
import type { RunResult, Statement } from 'better-sqlite3';
import { type Database, isDamage } from './database.js';

export type Value = string | number | Buffer | null;

export class Sql {
  readonly #statements = new Map<string, Statement<Value[]>>();
  /** Undoes all that `work` did if it throws. May be nested. */
  readonly atomically: <T>(work: () => T) => T;

  /** `onDamage` is called when SQLite finds the file damaged, before the error reaches the caller. */
  constructor(
    private readonly database: Database,
    private readonly onDamage?: () => void,
  ) {
    this.atomically = database.transaction((work: () => unknown) => work()) as Sql['atomically'];
  }

  /** Returns the row id of the last insert. */
  run(sql: string, ...values: Value[]): number {
    return Number((this.#execute(sql, 'run', values) as RunResult).lastInsertRowid);
  }

  // eslint-disable-next-line @typescript-eslint/no-unnecessary-type-parameters -- the caller knows its query's columns
  get<Row>(sql: string, ...values: Value[]): Row | undefined {
    return this.#execute(sql, 'get', values) as Row | undefined;
  }

  all<Row>(sql: string, ...values: Value[]): Row[] {
    return this.#execute(sql, 'all', values) as Row[];
  }

  /** Whether the query finds a row. */
  has(sql: string, ...values: Value[]): boolean {
    return this.get(sql, ...values) !== undefined;
  }

  /** The only column of the first row. Undefined if there is no row, or the value is NULL. */
  // eslint-disable-next-line @typescript-eslint/no-unnecessary-type-parameters -- the caller knows its query's column
  value<T>(sql: string, ...values: Value[]): T | undefined {
    return Object.values(this.get<Record<string, T>>(sql, ...values) ?? {})[0] ?? undefined;
  }

  /** The only column of every row. */
  column<T>(sql: string, ...values: Value[]): T[] {
    return this.all<Record<string, T>>(sql, ...values).flatMap((row) => Object.values(row));
  }

  #execute(sql: string, how: 'run' | 'get' | 'all', values: Value[]): unknown {
    try {
      return this.#prepared(sql)[how](...values);
    } catch (error) {
      if (isDamage(error)) this.onDamage?.();
      throw error;
    }
  }

  #prepared(sql: string): Statement<Value[]> {
    let statement = this.#statements.get(sql);
    if (!statement) this.#statements.set(sql, (statement = this.database.prepare<Value[]>(sql)));
    return statement;
  }
}
