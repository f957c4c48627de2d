/**
 * A record in a client's database, followed by a checksum. Release 0.1.0 skips the checksum, and writes records without
 * one, which are taken as they are.
 */
import * as c from '../../base/codec.js';
import { blake3 } from '../../base/hash.js';

const CHECKSUM_BYTES = 8;

/** `context` stands for the row's other columns, which the checksum then covers too. */
export function encodeChecked<T>(codec: c.Codec<T>, value: T, context: string): Buffer {
  const record = c.encode(codec, value);
  return Buffer.concat([record, checksumOf(record, context)]);
}

/** Returns the value and whether it matches its checksum, or undefined if the row cannot be decoded at all. */
export function decodeChecked<T>(
  codec: c.Codec<T>,
  row: Buffer,
  context: string,
): { value: T; isIntact: boolean } | undefined {
  const cursor = { start: 0, end: row.length, buffer: row };
  let value: T;
  try {
    value = codec.decode(cursor);
  } catch {
    return undefined;
  }
  const checksum = row.subarray(cursor.start);
  const record = row.subarray(0, cursor.start);
  return { value, isIntact: checksum.length === 0 || checksum.equals(checksumOf(record, context)) };
}

/** Whether the row is a record with no checksum, as release 0.1.0 writes them. */
export function lacksChecksum<T>(codec: c.Codec<T>, row: Buffer): boolean {
  const value = c.tryDecode(codec, row);
  return value !== undefined && c.encode(codec, value).length === row.length;
}

function checksumOf(record: Buffer, context: string): Buffer {
  const purpose = Buffer.from(`lanstore 2 client row ${context};`);
  return blake3(Buffer.concat([purpose, record])).subarray(0, CHECKSUM_BYTES);
}
