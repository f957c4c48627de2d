/**
 * SQLite's write-ahead log as a file. After a failed sync the kernel counts the pages as written, so reads
 * still show them and the next sync succeeds, although the disk may lack them. They must be written again.
 *
 *     | header: magic, version, page size, count, salt, checksum | frame | frame | ...
 *     a frame: | page number, pages in the database if it commits, salt, checksum | the page |
 */
import {
  closeSync,
  existsSync,
  fdatasyncSync,
  fstatSync,
  ftruncateSync,
  openSync,
  readSync,
  realpathSync,
  writeSync,
} from 'node:fs';
import { readFile } from 'node:fs/promises';
import { errnoOf } from '../../base/errors.js';
import { withFileSync } from '../with-file.js';

const HEADER_BYTES = 32;
const FRAME_HEADER_BYTES = 24;
/** With its lowest bit set, the checksums read big-endian words. */
const MAGIC = 0x377f0682;
const MAX_PAGE_BYTES = 65_536;
const COPY_BYTES = 256 * 1024;
/** Two bytes of a database's header, which are 2 if it has a write-ahead log and 1 if not. */
const JOURNAL_MODE_OFFSET = 18;

interface WalFrame {
  pageNumber: number;
  page: Buffer;
  /** Above 0 in the last frame of a transaction. */
  databasePages: number;
  /** The offset after this frame. */
  end: number;
}

interface StoredFrame extends WalFrame {
  /** False for a frame that an earlier write-ahead log has left in the file. */
  hasCurrentSalt: boolean;
  /** Whether the frame's checksum is that of this page. */
  matchesChecksum(page: Buffer): boolean;
}

export function walPathOf(databasePath: string): string {
  return `${realpathSync(databasePath)}-wal`;
}

/**
 * Writes the complete transactions again in place, cuts off what follows them, and syncs. All that can be read
 * afterwards is on the disk. The caller holds the database's lock.
 */
export function rewriteWal(descriptor: number): void {
  let end = 0;
  for (const frame of framesOf(descriptor)) if (frame.databasePages > 0) end = frame.end;
  if (fstatSync(descriptor).size > end) ftruncateSync(descriptor, end);
  if (end === 0) return;
  const block = Buffer.allocUnsafe(COPY_BYTES);
  for (let offset = 0; offset < end;) {
    const bytes = readSync(descriptor, block, 0, COPY_BYTES, offset);
    if (bytes === 0) break;
    offset += writeSync(descriptor, block, 0, bytes, offset);
  }
  fdatasyncSync(descriptor);
}

export function rewriteWalOf(databasePath: string): void {
  withFileSync(walPathOf(databasePath), 'r+', rewriteWal);
}

/**
 * Leaves an empty write-ahead log beside a closed database. A backup of the folder then has one too, and restoring it
 * overwrites any that a later crash has left. SQLite would otherwise replay that later log into the earlier database,
 * and notice nothing.
 */
export function leaveEmptyWal(databasePath: string): void {
  try {
    closeSync(openSync(walPathOf(databasePath), 'wx', 0o600));
  } catch (error) {
    // There is a log, or no database, or the disk takes no file.
    if (errnoOf(error) === undefined) throw error;
  }
}

/**
 * Empties a damaged write-ahead log if the database, which must be closed, already has all of it. A checkpoint leaves
 * the log in place until the next write. If it is damaged meanwhile, SQLite applies the frames before the damage to the
 * newer file, which gives a state that never existed.
 */
export function dropCheckpointedWal(databasePath: string): void {
  if (!existsSync(databasePath) || !existsSync(walPathOf(databasePath))) return;
  withFileSync(walPathOf(databasePath), 'r+', (log) =>
    withFileSync(databasePath, 'r', (database) => {
      if (!isDamagedAndCheckpointed(log, database)) return;
      fdatasyncSync(database);
      ftruncateSync(log, 0);
      fdatasyncSync(log);
    }),
  );
}

function isDamagedAndCheckpointed(log: number, database: number): boolean {
  /** By page number: whether the file has the page as its last frame so far does. */
  const isInFile = new Map<number, boolean>();
  const damage = { hasBegun: false, isBeforeFrame: false };
  for (const frame of storedFramesOf(log)) {
    damage.hasBegun ||= !frame.hasCurrentSalt || !frame.matchesChecksum(frame.page);
    if (!frame.hasCurrentSalt || frame.pageNumber === 0) continue;
    damage.isBeforeFrame = damage.hasBegun;
    const page = Buffer.alloc(frame.page.length);
    readSync(database, page, 0, page.length, (frame.pageNumber - 1) * page.length);
    isInFile.set(frame.pageNumber, page.equals(frame.page) || frame.matchesChecksum(page));
  }
  return damage.isBeforeFrame && ![...isInFile.values()].includes(false);
}

/**
 * The bytes of a closed database with all its commits applied, for opening in memory. SQLite cannot read one without
 * writing beside it.
 */
export async function readImage(databasePath: string): Promise<Buffer> {
  let image = await readFile(databasePath);
  const pages = new Map<number, Buffer>();
  let transaction: WalFrame[] = [];
  let imageBytes = image.length;
  for (const frame of readFrames(databasePath)) {
    transaction.push(frame);
    if (frame.databasePages === 0) continue;
    for (const { pageNumber, page } of transaction) pages.set(pageNumber, page);
    transaction = [];
    imageBytes = frame.databasePages * frame.page.length;
  }
  if (imageBytes !== image.length) image = Buffer.concat([image], imageBytes);
  for (const [pageNumber, page] of pages) page.copy(image, (pageNumber - 1) * page.length);
  if (image.length > JOURNAL_MODE_OFFSET + 2)
    image.fill(1, JOURNAL_MODE_OFFSET, JOURNAL_MODE_OFFSET + 2);
  return image;
}

function* readFrames(databasePath: string): Generator<WalFrame> {
  let descriptor: number;
  try {
    descriptor = openSync(walPathOf(databasePath), 'r');
  } catch (error) {
    if (errnoOf(error) === 'ENOENT') return;
    throw error;
  }
  try {
    yield* framesOf(descriptor);
  } finally {
    closeSync(descriptor);
  }
}

/** The frames before the first that does not continue the chain of checksums, which is where SQLite stops too. */
function* framesOf(descriptor: number): Generator<WalFrame> {
  for (const frame of storedFramesOf(descriptor)) {
    if (!frame.hasCurrentSalt || !frame.matchesChecksum(frame.page)) return;
    yield frame;
  }
}

/** All frames in the file, intact or not. */
function* storedFramesOf(descriptor: number): Generator<StoredFrame> {
  const header = Buffer.alloc(HEADER_BYTES);
  readSync(descriptor, header, 0, HEADER_BYTES, 0);
  const magic = header.readUInt32BE(0);
  const pageBytes = header.readUInt32BE(8);
  if (magic >>> 1 !== MAGIC >>> 1 || pageBytes > MAX_PAGE_BYTES || pageBytes % 8 !== 0) return;
  const isLittleEndian = magic === MAGIC;
  let lastChecksum: Buffer = header.subarray(24);
  if (!new Checksum(isLittleEndian).add(header.subarray(0, 24)).equals(lastChecksum)) return;
  for (let end = HEADER_BYTES; ;) {
    const frame = Buffer.allocUnsafe(FRAME_HEADER_BYTES + pageBytes);
    if (readSync(descriptor, frame, 0, frame.length, end) < frame.length) return;
    end += frame.length;
    const previous = lastChecksum;
    const checksum = (lastChecksum = frame.subarray(16, 24));
    yield {
      pageNumber: frame.readUInt32BE(0),
      databasePages: frame.readUInt32BE(4),
      page: frame.subarray(FRAME_HEADER_BYTES),
      end,
      hasCurrentSalt: frame.subarray(8, 16).equals(header.subarray(16, 24)),
      matchesChecksum: (page) =>
        new Checksum(isLittleEndian, previous).add(frame.subarray(0, 8)).add(page).equals(checksum),
    };
  }
}

/** The two running sums of the file format. */
class Checksum {
  #first: number;
  #second: number;

  constructor(
    private readonly isLittleEndian: boolean,
    previous: Buffer = Buffer.alloc(8),
  ) {
    this.#first = previous.readInt32BE(0);
    this.#second = previous.readInt32BE(4);
  }

  add(bytes: Buffer): this {
    const words = new DataView(bytes.buffer, bytes.byteOffset, bytes.length);
    for (let at = 0; at < bytes.length; at += 8) {
      this.#first = (this.#first + words.getInt32(at, this.isLittleEndian) + this.#second) | 0;
      this.#second = (this.#second + words.getInt32(at + 4, this.isLittleEndian) + this.#first) | 0;
    }
    return this;
  }

  equals(stored: Buffer): boolean {
    return stored.readInt32BE(0) === this.#first && stored.readInt32BE(4) === this.#second;
  }
}
