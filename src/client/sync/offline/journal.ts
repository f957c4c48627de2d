/**
 * The journal: the changes that the user has made offline, in order and with their data. It also holds the pins and
 * the cache's size, which must outlive the cache.
 *
 * The database is durable, and shared by all processes of one user. Each change has a checksum, and a damaged one is
 * never sent. A change stays until the cluster has taken it and the cache shows it, or until the user discards it.
 */
import type { Clock } from '../../../base/clock.js';
import { LanStoreError, present } from '../../../base/errors.js';
import { isWithin, nameKey, rebased } from '../../../base/paths.js';
import { decodeChecked, encodeChecked } from '../../../persist/sqlite/checked-record.js';
import {
  isOutOfSpace,
  SharedDatabase,
  type SharedSchema,
  shareLock,
  tryLock,
} from '../../../persist/sqlite/shared-database.js';
import {
  type Guard,
  type LinkFile,
  operation as operationCodec,
} from '../../../protocol/operations.js';
import type { Change } from '../../backend/backend.js';
import { BLOB_SCHEMA, Blobs } from './blobs.js';

const LAYOUT: SharedSchema = {
  what: 'The journal',
  isDurable: true,
  remedy:
    'Keep a copy: "sqlite3 FILE .recover" may save what waits in it. Move it away to go on without that.',
  migrations: [
    `
    -- The batch is the next to be sent, or with is_sending one whose outcome is unknown.
    CREATE TABLE state (id BLOB NOT NULL, batch INTEGER NOT NULL, is_sending INTEGER NOT NULL) STRICT;
    -- One that is sent stays until the cache shows its effect.
    CREATE TABLE changes (
      number INTEGER PRIMARY KEY AUTOINCREMENT, operation BLOB NOT NULL, content BLOB, size INTEGER NOT NULL, made_ms INTEGER NOT NULL,
      is_sent INTEGER NOT NULL DEFAULT 0, refusal TEXT, note TEXT
    ) STRICT;
    CREATE INDEX changes_by_content ON changes (content) WHERE content IS NOT NULL;
    CREATE TABLE pins (key TEXT PRIMARY KEY, path TEXT NOT NULL) STRICT;
    CREATE TABLE settings (key TEXT PRIMARY KEY, value INTEGER NOT NULL) STRICT;
    ${BLOB_SCHEMA}`,
  ],
};

export const MAX_JOURNAL_CHANGES = 1_000_000;
export const MAX_PINS = 1000;
/** A transaction that removes this many changes fits in the write-ahead log that a full disk has space for. */
const MAX_CHANGES_ON_FULL_DISK = 16;

/** A `linkFile` stands for a file whose content is in the journal. */
export type JournalOperation = (Change | LinkFile) & { guard: Guard };

export interface JournalRecord {
  number: number;
  operation: JournalOperation;
  /** A file's BLAKE3, which names its blob. */
  content: Buffer | null;
  size: number;
  madeMs: number;
  isSent: number;
  /** Why the cluster refused the change the last time. */
  refusal: string | null;
  /** A `Conflict` that the user has yet to be told of, as JSON. */
  note: string | null;
  /** The row does not match its checksum. Such a change is never sent, but its data can still be fetched. */
  isDamaged?: boolean;
}

type ChangeRow = Omit<JournalRecord, 'operation'> & { operation: Buffer };

type Checksummed = Pick<JournalRecord, 'content' | 'size' | 'isSent'>;
export type NewRecord = Pick<JournalRecord, 'operation' | 'content' | 'size'>;

const DAMAGED = 'Its record in the journal is damaged. Check its name and data, and make it again.';

/** The columns that the checksum of a row's operation covers too. */
function columnsOf({ content, size, isSent }: Checksummed): string {
  return `${content?.toString('hex') ?? ''} ${size} ${isSent}`;
}

export function pathsOf(operation: JournalOperation): string[] {
  return operation.kind === 'move' ? [operation.path, operation.to] : [operation.path];
}

export class JournalFile {
  readonly database: SharedDatabase;
  readonly blobs: Blobs;
  /**
   * A lock that all who are adding changes share. While nobody holds it, an unfinished blob is left from a failure or
   * a kill.
   */
  readonly #writersLock: string;

  constructor(
    path: string,
    private readonly clock: Clock,
  ) {
    this.database = new SharedDatabase(path, LAYOUT);
    this.blobs = new Blobs(this.database, clock);
    this.#writersLock = `${path}-writers.lock`;
  }

  /** Runs work that adds changes. However that ends, its unfinished blobs are freed. */
  async adding(work: () => Promise<void>): Promise<void> {
    this.tidy();
    const lock = shareLock(this.#writersLock);
    try {
      await work();
    } finally {
      lock.release();
      this.tidy();
    }
  }

  /**
   * Frees the space of contents that no change refers to. A failure is not thrown, and the next call goes on. Returns
   * false if the disk is too full even for this.
   */
  tidy(): boolean {
    const { blobs } = this;
    try {
      const lock = blobs.hasUnfinished ? tryLock(this.#writersLock) : undefined;
      try {
        if (lock) blobs.discardUnfinished();
      } finally {
        lock?.release();
      }
      blobs.sweep();
      return true;
    } catch (error) {
      if (!(error instanceof LanStoreError)) throw error;
      return !isOutOfSpace(error);
    }
  }

  /** The changes with a number above `after`, oldest first. */
  changes(after = 0): JournalRecord[] {
    return this.database
      .all<ChangeRow>(
        'SELECT number, operation, content, size, made_ms AS madeMs, is_sent AS isSent, refusal, note FROM changes WHERE number > ? ORDER BY number',
        after,
      )
      .map((row) => this.#recordedIn(row));
  }

  #recordedIn(row: ChangeRow): JournalRecord {
    const found = decodeChecked(operationCodec, row.operation, columnsOf(row));
    if (!found) throw this.database.damage();
    const change = { ...row, operation: found.value as JournalOperation };
    if (found.isIntact) return change;
    const size = (row.content && this.blobs.sizeOf(row.content)) ?? row.size;
    return { ...change, size, isSent: 0, refusal: DAMAGED, isDamaged: true };
  }

  get waitingCount(): number {
    const sql = 'SELECT count(*) AS count FROM changes WHERE NOT is_sent';
    return present(this.database.get<{ count: number }>(sql)).count;
  }

  get sentCount(): number {
    const sql = 'SELECT count(*) AS count FROM changes WHERE is_sent';
    return present(this.database.get<{ count: number }>(sql)).count;
  }

  add({ operation, content, size }: NewRecord): void {
    this.database.run(
      'INSERT INTO changes (operation, content, size, made_ms) VALUES (?, ?, ?, ?)',
      encodeChecked(operationCodec, operation, columnsOf({ content, size, isSent: 0 })),
      content,
      size,
      Math.round(this.clock.wallMs()),
    );
  }

  update(change: JournalRecord): void {
    const { number, operation, isSent, refusal, note } = change;
    // A new checksum would vouch for the damage.
    if (change.isDamaged) return;
    this.database.run(
      'UPDATE changes SET operation = ?, is_sent = ?, refusal = ?, note = ? WHERE number = ?',
      encodeChecked(operationCodec, operation, columnsOf(change)),
      isSent,
      refusal,
      note,
      number,
    );
  }

  remove(changes: JournalRecord[]): void {
    // If only some get removed, the rest must not build on them. So sent changes go from the start, and others from the
    // end.
    this.#shrink(changes[0]?.isSent ? changes : changes.toReversed(), (some) => {
      for (const { number } of some)
        this.database.run('DELETE FROM changes WHERE number = ?', number);
      this.#dropContents(some, 'SELECT 1 FROM changes WHERE content = ?');
    });
  }

  /**
   * Frees the contents of changes that the cluster has taken. The changes themselves stay until the cache shows them.
   */
  dropSentContents(sent: JournalRecord[]): void {
    this.#shrink(sent, (some) =>
      this.#dropContents(some, 'SELECT 1 FROM changes WHERE content = ? AND NOT is_sent'),
    );
  }

  /** Runs `work` on changes in one transaction, or in many small ones if the disk has no space for that. */
  #shrink(changes: JournalRecord[], work: (some: JournalRecord[]) => void): void {
    const { database } = this;
    try {
      database.atomically(() => work(changes));
    } catch (error) {
      if (!isOutOfSpace(error)) throw error;
      database.useReserve();
      for (let at = 0; at < changes.length; at += MAX_CHANGES_ON_FULL_DISK)
        database.atomically(() => work(changes.slice(at, at + MAX_CHANGES_ON_FULL_DISK)));
    }
    this.tidy();
  }

  /** `inUse` is a query that finds a row for a content that must stay. */
  #dropContents(changes: JournalRecord[], inUse: string): void {
    for (const { content } of changes) {
      const blob =
        content && !this.database.get(inUse, content) ? this.blobs.numberOf(content) : undefined;
      if (blob !== undefined) this.blobs.drop(blob);
    }
  }

  /** The journal's id and the number of its next batch. Undefined until the first batch. */
  get state(): { id: Buffer; batch: number; isSending: number } | undefined {
    return this.database.get('SELECT id, batch, is_sending AS isSending FROM state');
  }

  setState(id: Buffer, batch: number, isSending: boolean): void {
    this.database.run(
      'INSERT OR REPLACE INTO state (rowid, id, batch, is_sending) VALUES (1, ?, ?, ?)',
      id,
      batch,
      Number(isSending),
    );
  }

  pins(): string[] {
    return this.database
      .all<{ path: string }>('SELECT path FROM pins ORDER BY key')
      .map(({ path }) => path);
  }

  setPinned(path: string, isPinned: boolean): void {
    if (isPinned)
      this.database.run('INSERT OR IGNORE INTO pins VALUES (?, ?)', nameKey(path), path);
    else this.database.run('DELETE FROM pins WHERE key = ?', nameKey(path));
  }

  /** Makes the pins follow a move of the user's. */
  movePins(from: string, to: string): void {
    for (const pin of this.pins().filter((one) => isWithin(one, from)))
      this.database.atomically(() => {
        this.setPinned(pin, false);
        this.setPinned(rebased(pin, from, to), true);
      });
  }

  get cacheBytes(): number | undefined {
    return this.database.get<{ value: number }>(
      "SELECT value FROM settings WHERE key = 'cache.size'",
    )?.value;
  }

  setCacheBytes(bytes: number): void {
    this.database.despiteFullDisk(() =>
      this.database.run("INSERT OR REPLACE INTO settings VALUES ('cache.size', ?)", bytes),
    );
  }
}
