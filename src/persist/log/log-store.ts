/**
 * The consensus log in SQLite (`log.db`), with the node's local state and its samples for charts. One node owns the
 * file, under an exclusive lock.
 *
 * Invariant: a save is atomic at once, and durable after the next `sync`. A row that does not match its checksum is
 * never returned: reading it throws `DamagedLog`, except that a damaged sample is skipped.
 */
import {
  EMPTY_STATE,
  type LogState,
  type LogStorage,
  type Proposal,
  type Writes,
} from '../../group/index.js';
import { type Database, openDatabase } from '../sqlite/database.js';
import {
  damagedRow,
  entryRow,
  lacksChecksum,
  proposalIn,
  recordIn,
  stateIn,
  stateRow,
  withChecksum,
} from './log-rows.js';
import { migrate } from '../sqlite/migrations.js';
import { WalSyncer } from '../sqlite/wal-syncer.js';

const SCHEMA = {
  what: 'The consensus log',
  migrations: [
    `
    CREATE TABLE state (only INTEGER PRIMARY KEY CHECK (only = 1), state BLOB NOT NULL) STRICT;
    CREATE TABLE notes (only INTEGER PRIMARY KEY CHECK (only = 1), notes BLOB NOT NULL) STRICT;
    CREATE TABLE samples (key TEXT PRIMARY KEY, sample BLOB NOT NULL) STRICT, WITHOUT ROWID;
    CREATE TABLE entries (slot INTEGER PRIMARY KEY, entry BLOB NOT NULL) STRICT;`,
  ],
};

export class LogStore implements LogStorage {
  readonly #database: Database;
  readonly #syncer: WalSyncer | undefined;
  readonly #selectState;
  readonly #selectEntries;
  readonly save: (writes: Writes) => void;
  readonly saveSamples: (changes: Map<string, Buffer | undefined>) => void;

  /** Opens the file at a path, or an image in memory, whose changes are not kept. */
  constructor(source: string | Buffer) {
    const database = openDatabase(source, SCHEMA);
    this.#database = database;
    try {
      // A killed process leaves saves that can be read but were never synced. The replica will vouch
      // for all it reads, so they are made durable first.
      this.checkpoint();
      this.#selectState = database.prepare<[], { state: Buffer }>('SELECT state FROM state');
      this.#selectEntries = database.prepare<[number], { slot: number; entry: Buffer }>(
        'SELECT slot, entry FROM entries WHERE slot >= ? ORDER BY slot',
      );
      const putState = database.prepare('INSERT OR REPLACE INTO state VALUES (1, ?)');
      const putEntry = database.prepare('INSERT OR REPLACE INTO entries VALUES (?, ?)');
      const discard = database.prepare('DELETE FROM entries WHERE slot <= ?');
      this.save = database.transaction(({ state, proposals, forgetsAll }: Writes) => {
        discard.run(forgetsAll ? Number.MAX_SAFE_INTEGER : state.floor);
        for (const proposal of proposals) putEntry.run(proposal.slot, entryRow(proposal));
        putState.run(stateRow(state));
      });
      const putSample = database.prepare('INSERT OR REPLACE INTO samples VALUES (?, ?)');
      const dropSample = database.prepare('DELETE FROM samples WHERE key = ?');
      this.saveSamples = database.transaction((changes: Map<string, Buffer | undefined>) => {
        for (const [key, sample] of changes)
          if (sample) putSample.run(key, withChecksum(key, sample));
          else dropSample.run(key);
      });
      this.#syncer = typeof source === 'string' ? new WalSyncer(source) : undefined;
    } catch (error) {
      database.close();
      throw error;
    }
  }

  state(): LogState {
    const row = this.#selectState.get();
    return row ? (stateIn(row.state) ?? damagedRow('state')) : EMPTY_STATE;
  }

  /** The database is busy until the caller finishes or leaves its loop. */
  *proposalsFrom(firstSlot: number): Generator<Proposal> {
    for (const { slot, entry } of this.#selectEntries.iterate(firstSlot)) {
      yield proposalIn(slot, entry) ?? damagedRow(`entry ${slot}`);
    }
  }

  /**
   * What the node remembers of itself. It is stored here so that a restored backup takes it back together with the
   * promises.
   */
  localState(): Buffer | undefined {
    const row = this.#database.prepare<[], Buffer>('SELECT notes FROM notes').pluck().get();
    return row && (recordIn('notes', row) ?? damagedRow('row of notes'));
  }

  saveLocalState(localState: Buffer): void {
    this.#database
      .prepare('INSERT OR REPLACE INTO notes VALUES (1, ?)')
      .run(withChecksum('notes', localState));
  }

  /**
   * This member's copy of the history for charts. A damaged sample is left out, and fetched from another member again.
   */
  samples(): Buffer[] {
    return this.#database
      .prepare<[], { key: string; sample: Buffer }>('SELECT key, sample FROM samples')
      .all()
      .flatMap(({ key, sample }) => recordIn(key, sample) ?? []);
  }

  /**
   * Reads the whole log, and throws if anything is damaged or missing. Adds checksums to the entries of an earlier
   * release.
   */
  checkAll(): void {
    const database = this.#database;
    if (database.pragma('quick_check(1)', { simple: true }) !== 'ok') damagedRow('page');
    this.localState();
    this.samples();
    const state = this.state();
    const unchecked: Proposal[] = [];
    let chosenCount = 0;
    for (const { slot, entry } of this.#selectEntries.iterate(0)) {
      const proposal = proposalIn(slot, entry) ?? damagedRow(`entry ${slot}`);
      if (slot > state.floor && slot <= state.chosen) chosenCount++;
      if (lacksChecksum(entry)) unchecked.push(proposal);
    }
    if (chosenCount < state.chosen - state.floor) damagedRow('run of entries');
    if (unchecked.length > 0) this.save({ state, proposals: unchecked });
  }

  /** Migrates up to format `level`. As in the catalog, format n waits until the cluster is at protocol level n. */
  migrateTo(level: number): void {
    migrate(this.#database, SCHEMA, level);
  }

  /** Makes all saves durable, on this thread. */
  checkpoint(): void {
    this.#database.pragma('wal_checkpoint(FULL)');
  }

  sync(): Promise<void> {
    return this.#syncer?.sync() ?? Promise.resolve();
  }

  dropCache(): void {
    this.#database.pragma('shrink_memory');
  }

  close(): void {
    this.#syncer?.close();
    this.#database.close();
  }
}
