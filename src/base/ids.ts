/** The ids of transactions, packs, versions and drafts. */
import { invalidValue } from './values/user-input.js';
import { derive } from './hash.js';

export const UUID_BYTES = 16;
export const TRANSACTION_ID_BYTES = 12;
export const PACK_ID_BYTES = 16;

/** The id is derived from the device's key, so that nobody can open another's transaction. */
export function transactionIdFor(deviceKey: Buffer, upload: Buffer): Buffer {
  return derive('transaction id', deviceKey, upload).subarray(0, TRANSACTION_ID_BYTES);
}

/** `| transaction (12) | number (4, big-endian) |`, so that packs sort in the order of their upload. */
export function packIdFor(transaction: Buffer, number: number): Buffer {
  const id = Buffer.alloc(PACK_ID_BYTES);
  id.writeUInt32BE(number, transaction.copy(id));
  return id;
}

export function packNumberOf(pack: Buffer): number {
  return pack.readUInt32BE(TRANSACTION_ID_BYTES);
}

export function transactionOf(pack: Buffer): Buffer {
  return pack.subarray(0, TRANSACTION_ID_BYTES);
}

/**
 * A version 7 UUID (RFC 9562): the time, 50 bits of `randomness`, and 24 bits that count on from a
 * random start. Those of one command are neighbours in an index.
 */
export function uuidFrom(timeMs: number, randomness: Buffer, count: number): Buffer {
  const id = Buffer.from(randomness.subarray(0, UUID_BYTES));
  id.writeUIntBE(timeMs % 2 ** 48, 0, 6);
  id.writeUInt8(0x70 | (id.readUInt8(6) & 0x0f), 6);
  id.writeUInt8(0x80 | (id.readUInt8(8) & 0x3f), 8);
  id.writeUIntBE((id.readUIntBE(13, 3) + count) % 2 ** 24, 13, 3);
  return id;
}

export function formatUuid(id: Buffer): string {
  return id.toString('hex').replace(/^(.{8})(.{4})(.{4})(.{4})/, '$1-$2-$3-$4-');
}

/** The id in `uuid:ID`, or undefined for what does not begin so. */
export function parseUuidPath(input: string): Buffer | undefined {
  if (!/^uuid:/i.test(input)) return undefined;
  const digits = input.slice(5).trim().replaceAll('-', '');
  if (/^[0-9a-f]{32}$/i.test(digits)) return Buffer.from(digits, 'hex');
  throw invalidValue(
    input,
    'is not uuid: and a UUID, as "lanstore stat" and "lanstore versions" show them.',
  );
}

/** The id is the same for every upload of one content, so that a later try finds what an earlier one has stored. */
export function draftIdFor(proof: Buffer): Buffer {
  return derive('draft id', proof).subarray(0, 16);
}
