/**
 * Makes a database's commits durable by syncing its write-ahead log on the thread pool. It owns one descriptor of that
 * file.
 *
 * Invariant: `sync` resolves only once every earlier commit is on the disk. The kernel reports a lost write once to
 * each descriptor that was open at the time. So this keeps one open from the start, runs one sync at a time, and fails
 * for good after one failure: the database must then be opened again.
 */
import { closeSync, fdatasync, fstatSync, openSync } from 'node:fs';
import { promisify } from 'node:util';
import { toError } from '../../base/errors.js';
import { systemError } from '../disk-errors.js';
import { rewriteWal, walPathOf } from './wal.js';

export class WalSyncer {
  readonly #path: string;
  readonly #descriptor: number;
  #latest: Promise<void> = Promise.resolve();
  /** The sync that has not begun yet, and so covers all that is committed by now. */
  #waiting: Promise<void> | undefined;
  #isSyncing = false;
  #hasFailed = false;
  #isClosed = false;

  constructor(databasePath: string) {
    this.#path = walPathOf(databasePath);
    // The exclusive lock keeps this one file in place for as long as the database is open.
    this.#descriptor = openSync(this.#path, 'r+');
  }

  sync(): Promise<void> {
    this.#latest = this.#waiting ??= this.#latest.then(() => this.#syncNow());
    return this.#latest;
  }

  /** To be called before the database is closed, since closing it copies the write-ahead log into it unchecked. */
  close(): void {
    if (this.#isClosed) return;
    this.#isClosed = true;
    try {
      if (this.#hasFailed) rewriteWal(this.#descriptor);
    } catch {
      // Opening the database does it again, and fails if the disk still does.
    }
    if (!this.#isSyncing) closeSync(this.#descriptor);
  }

  async #syncNow(): Promise<void> {
    this.#waiting = undefined;
    if (this.#isClosed) throw new Error(`${this.#path} is closed.`);
    this.#isSyncing = true;
    try {
      await promisify(fdatasync)(this.#descriptor);
      if (fstatSync(this.#descriptor).nlink === 0)
        throw systemError('ENOENT', 'the file has been deleted', this.#path);
    } catch (error) {
      this.#hasFailed = true;
      throw Object.assign(toError(error), { path: this.#path });
    } finally {
      this.#endSync();
    }
  }

  #endSync(): void {
    this.#isSyncing = false;
    if (this.#isClosed) closeSync(this.#descriptor);
  }
}
