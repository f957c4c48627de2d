/** Checks the header of a closed SQLite file, for damage that SQLite would mistake for something else. */
import { existsSync, readSync } from 'node:fs';
import { checkFormat } from '../../base/errors.js';
import { isFlippedFormat, type DatabaseSchema } from './migrations.js';
import { withFileSync } from '../with-file.js';

const HEADER_BYTES = 100;
const MAGIC = 'SQLite format 3\0';
/** Above 2, SQLite takes the file for one that it may not write. */
const WRITE_VERSION_OFFSET = 18;
/** SQLite knows schema formats up to 4. */
const SCHEMA_FORMAT_OFFSET = 44;
const USER_VERSION_OFFSET = 60;
const APPLICATION_ID_OFFSET = 68;

/** Also true of an empty file, which SQLite would take for a new database. */
export function hasDamagedHeader(path: string): boolean {
  if (!existsSync(path)) return false;
  const header = readHeader(path);
  return (
    !isOfSqlite(header) ||
    header.readUInt8(WRITE_VERSION_OFFSET) > 2 ||
    header.readUInt32BE(SCHEMA_FORMAT_OFFSET) > 4
  );
}

/**
 * Throws if a later release wrote the database. Ask this when it fails its checksums, which that release may keep in
 * another way.
 */
export function checkNotOfLaterRelease(path: string, schema: DatabaseSchema): void {
  const header = readHeader(path);
  const format = header.readInt32BE(USER_VERSION_OFFSET);
  const copy = header.readInt32BE(APPLICATION_ID_OFFSET);
  if (isOfSqlite(header) && !isFlippedFormat(format, copy, schema))
    checkFormat(schema.what, format, schema.migrations.length);
}

function readHeader(path: string): Buffer {
  const header = Buffer.alloc(HEADER_BYTES);
  withFileSync(path, 'r', (descriptor) => readSync(descriptor, header, 0, HEADER_BYTES, 0));
  return header;
}

function isOfSqlite(header: Buffer): boolean {
  return header.toString('latin1', 0, MAGIC.length) === MAGIC;
}
