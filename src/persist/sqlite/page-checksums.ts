/**
 * Checksums for the pages of a database, in a file beside it. Once that file exists, the extension in
 * native/page-checksums.c keeps it up to date, and fails any read of a page that does not match as SQLite's own
 * "malformed". Without the extension there is no such file, and pages are not checked.
 */
import {
  closeSync,
  existsSync,
  fdatasyncSync,
  fstatSync,
  openSync,
  readFileSync,
  readSync,
  realpathSync,
  statSync,
  writeSync,
} from 'node:fs';
import { rm } from 'node:fs/promises';
import { dirname } from 'node:path';
import type { Statement } from 'better-sqlite3';
import { present } from '../../base/errors.js';
import { addons } from '../../base/system/addons.js';
import { syncFolder, writeDurably } from '../durable-file.js';
import { withFileSync } from '../with-file.js';

const PAGE_BYTES = 4096;
const SUM_BYTES = 4;
/** Pages that are read and checked in one step: about a millisecond of work. */
const RUN_PAGES = 256;

const extension = addons.pageChecksums as () => Statement<[Buffer], Buffer> | Error;

/** Loads the extension, and says why if that fails. */
export function whyPagesAreUnchecked(): string | undefined {
  const loaded = extension();
  return loaded instanceof Error ? loaded.message : undefined;
}

export function sumsPathOf(databasePath: string): string {
  return `${existsSync(databasePath) ? realpathSync(databasePath) : databasePath}-sums`;
}

/** What the file of checksums holds for these whole pages. */
export function checksumsOf(pages: Buffer): Buffer {
  const loaded = extension();
  if (loaded instanceof Error) throw loaded;
  return pages.length === 0 ? pages : present(loaded.get(pages));
}

/**
 * To be called before a database is opened. If it has no checksums, computes them from its pages as they are, and
 * returns true.
 */
export async function beginChecksums(databasePath: string): Promise<boolean> {
  if (whyPagesAreUnchecked() !== undefined) {
    await dropChecksums(databasePath);
    return false;
  }
  if (existsSync(sumsPathOf(databasePath))) {
    followForeignCheckpoint(databasePath);
    return false;
  }
  const sums: Buffer[] = [];
  if (existsSync(databasePath))
    withFileSync(databasePath, 'r', (descriptor) => {
      for (let run = 0; run < runCountOf(descriptor); run++)
        sums.push(checksumRun(descriptor, run));
    });
  await writeDurably(sumsPathOf(databasePath), [Buffer.concat(sums)]);
  return true;
}

/**
 * Updates the checksums after another program's checkpoint. Any program that opens the database of a killed node moves
 * the write-ahead log into it, and leaves the checksums as they are. A page that is just as the node wrote it to that
 * log is not damaged.
 */
function followForeignCheckpoint(databasePath: string): void {
  const sumsPath = sumsPathOf(databasePath);
  const walPath = sumsPath.replace(/sums$/, 'wal');
  const hasWal = (statSync(walPath, { throwIfNoEntry: false })?.size ?? 0) > 0;
  if (hasWal || !existsSync(`${walPath}-sums`) || !existsSync(databasePath)) return;
  const frames = readFileSync(`${walPath}-sums`);
  withFileSync(databasePath, 'r', (database) =>
    withFileSync(sumsPath, 'r+', (sums) => {
      const page = Buffer.alloc(PAGE_BYTES);
      for (let at = 0; at + 2 * SUM_BYTES <= frames.length; at += 2 * SUM_BYTES) {
        const written = frames.subarray(at, at + SUM_BYTES);
        const index = frames.readUInt32LE(at + SUM_BYTES) - 1;
        const isWhole =
          index >= 0 && readSync(database, page, 0, PAGE_BYTES, index * PAGE_BYTES) === PAGE_BYTES;
        if (isWhole && checksumsOf(page).equals(written))
          writeSync(sums, written, 0, SUM_BYTES, index * SUM_BYTES);
      }
      fdatasyncSync(sums);
    }),
  );
}

/** Deletes the checksums of a database that has been replaced, or will be written without the extension. */
export async function dropChecksums(databasePath: string): Promise<void> {
  if (!existsSync(sumsPathOf(databasePath))) return;
  await rm(sumsPathOf(databasePath));
  await syncFolder(dirname(databasePath));
}

/**
 * Reads a database's file directly, to check the pages that no query reads. Closing it drops this process's lock on the
 * database.
 */
export class PageScanner {
  readonly #database: number;
  readonly #sums: number;

  private constructor(databasePath: string) {
    this.#database = openSync(databasePath, 'r');
    this.#sums = openSync(sumsPathOf(databasePath), 'r');
  }

  /** Undefined for a database without checksums. */
  static open(databasePath: string): PageScanner | undefined {
    const isChecked = whyPagesAreUnchecked() === undefined && existsSync(sumsPathOf(databasePath));
    return isChecked ? new PageScanner(databasePath) : undefined;
  }

  /** Scans the whole of a closed database. */
  static findsDamageIn(databasePath: string): boolean {
    const scanner = PageScanner.open(databasePath);
    try {
      for (let run = 0; scanner && run < scanner.runCount; run++)
        if (!scanner.isIntact(run)) return true;
      return false;
    } finally {
      scanner?.close();
    }
  }

  /** The file is read in runs of pages. */
  get runCount(): number {
    return runCountOf(this.#database);
  }

  /** A page may be out of step with its checksum while the write-ahead log has a newer copy of it. */
  isIntact(run: number): boolean {
    const found = checksumRun(this.#database, run);
    const stored = Buffer.alloc(found.length);
    readSync(this.#sums, stored, 0, stored.length, run * RUN_PAGES * SUM_BYTES);
    return found.equals(stored);
  }

  close(): void {
    closeSync(this.#sums);
    closeSync(this.#database);
  }
}

function runCountOf(descriptor: number): number {
  return Math.ceil(fstatSync(descriptor).size / (RUN_PAGES * PAGE_BYTES));
}

function checksumRun(descriptor: number, run: number): Buffer {
  const pages = Buffer.allocUnsafe(RUN_PAGES * PAGE_BYTES);
  const bytes = readSync(descriptor, pages, 0, pages.length, run * pages.length);
  return checksumsOf(pages.subarray(0, bytes));
}
