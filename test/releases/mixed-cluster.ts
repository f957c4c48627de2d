/** Real nodes, each of which may run an earlier release or this checkout, and a look into their databases. */
import { existsSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import Sqlite, { type Database } from 'better-sqlite3';
import { connect } from '../../src/index.js';
import { LogStore } from '../../src/persist/log/log-store.js';
import { Cluster } from '../lab/cluster.js';
import { scratchFolder } from '../lab/files.js';
import { LANSTORE, type Process } from '../lab/process.js';
import type { Build } from '../lab/release.js';
import { until } from '../lab/until.js';

export const CURRENT: Build = { command: LANSTORE, connect, LogStore };

export interface CatalogCopy {
  slot: number;
  /** The schema, and every row of every table but the member's own place in the log. */
  rows: string[];
}

export class MixedCluster extends Cluster {
  readonly #builds = new Map<number, Build>();

  serveWith(build: Build, number: number, ...flags: string[]): Process {
    const own = ['--data', this.dataOf(number), '--name', `pc-${number}`, '--busy-above', 'never'];
    const node = this.spawn([...build.command, 'serve', ...own, ...flags]);
    this.nodes.set(number, node);
    this.#builds.set(number, build);
    return node;
  }

  /** As `systemctl stop` does. */
  async shutDown(number: number): Promise<void> {
    const node = this.nodes.get(number)!;
    node.child.kill('SIGTERM');
    await node.succeeded();
  }

  /** Runs the commands of a build that must succeed, as the admin or on another device. */
  commandsOf(build: Build, device?: string) {
    const env = { LANSTORE_HOME: device ? this.device(device).home : this.home };
    return async (args: string[], input?: Buffer | string): Promise<string> =>
      (await this.spawn([...build.command, ...args], { env, input }).succeeded()).stdout;
  }

  /** Until the leader knows these nodes to be up, each with the build that it was started with. */
  untilRunning(numbers: number[]) {
    return this.untilStatus(
      `nodes ${numbers.join()} are up`,
      ({ leader, nodes }) =>
        leader &&
        numbers.every((number) => {
          const node = nodes.find(({ name }) => name === `pc-${number}`);
          const isCurrent = this.#builds.get(number) === CURRENT;
          return node?.state === 'up' && node.offload && node.protocol.newest > 1 === isCurrent;
        }),
    );
  }

  /** Drops all that a stopped member has applied from its log, as it would itself after 20,000 more entries. */
  async trimLog(number: number): Promise<void> {
    const { slot } = this.catalogOf(number)!;
    const log = new (this.#builds.get(number)!.LogStore)(join(this.dataOf(number), 'log.db'));
    const state = log.state();
    log.save({ state: { ...state, floor: Math.min(slot, state.chosen) }, proposals: [] });
    await log.sync();
    log.close();
  }

  catalogOf(number: number): CatalogCopy | undefined {
    return readCopy(join(this.dataOf(number), 'catalog.db'), (database) => {
      const column = (sql: string) => database.prepare<[], string>(sql).pluck().all();
      const rowsOf = (table: string) =>
        database
          .prepare(`SELECT * FROM "${table}"`)
          .safeIntegers()
          .raw()
          .all()
          .map((row) => `${table}: ${(row as unknown[]).map(asText).join(' | ')}`);
      const tables = column("SELECT name FROM sqlite_schema WHERE type = 'table'");
      return {
        slot: Number(column('SELECT applied_slot FROM progress')[0]),
        rows: [
          ...column('SELECT sql FROM sqlite_schema WHERE sql IS NOT NULL'),
          ...tables.filter((table) => table !== 'progress').flatMap(rowsOf),
        ].sort(),
      };
    });
  }

  /** The catalogs of these members, at a moment when they have applied the same entries. */
  catalogsInStep(numbers: number[]): Promise<CatalogCopy[]> {
    return until(
      `members ${numbers.join()} are at one slot`,
      () => {
        const copies = numbers.map((number) => this.catalogOf(number));
        return copies.every((copy) => copy && copy.slot === copies[0]?.slot)
          ? (copies as CatalogCopy[])
          : undefined;
      },
      250,
    ).catch((error) => {
      throw new Error(`${error.message}\n${this.logs()}`);
    });
  }
}

export async function formatOf(path: string): Promise<number> {
  const read = (database: Database) => [Number(database.pragma('user_version', { simple: true }))];
  return (await until(`${path} is at rest`, () => readCopy(path, read)))[0];
}

function asText(value: unknown): string {
  return Buffer.isBuffer(value) ? value.toString('hex') : String(value);
}

const COPY = join(scratchFolder(), 'copy.db');

/** A node locks its databases, so this opens a copy. Undefined if they changed while they were copied. */
function readCopy<T>(path: string, read: (database: Database) => T): T | undefined {
  const suffixes = ['', '-wal'];
  const readAll = () =>
    suffixes.map((suffix) => {
      try {
        return readFileSync(path + suffix);
      } catch (error) {
        if (existsSync(path + suffix)) throw error;
        return Buffer.alloc(0);
      }
    });
  const files = readAll();
  if (files[0].length === 0 || readAll().some((file, at) => !file.equals(files[at])))
    return undefined;
  for (const [at, suffix] of suffixes.entries()) writeFileSync(COPY + suffix, files[at]);
  const database = new Sqlite(COPY);
  try {
    const isEmpty = database.pragma('user_version', { simple: true }) === 0;
    return isEmpty ? undefined : read(database);
  } finally {
    database.close();
  }
}
