/**
 * SHA-1 and MD5 checksums, in ownCloud's property and header. They exist for rclone, which can compare no other hash
 * over WebDAV. The store relies on neither.
 *
 * A checksum is reported only for the content that it was computed from. One that came with an upload is stored as a
 * property, with the content's BLAKE3. Others are computed on demand, and cached in this process by version.
 */
import { createHash } from 'node:crypto';
import { present } from '../../base/errors.js';
import { createHasher } from '../../base/hash.js';
import { MIB } from '../../base/limits.js';
import { isPlaceholder, type Listed, rangeIn } from '../../client/index.js';
import type { Entry, Property } from '../../protocol/records.js';
import { HttpError } from '../http/http-error.js';
import { RecentMap } from '../http/recent-map.js';
import { aheadBytesFor } from '../http/send-range.js';
import type { DavRequest } from './request.js';

export const OWNCLOUD = 'http://owncloud.org/ns';
export const CHECKSUMS = `{${OWNCLOUD}}checksums`;
/**
 * The stored property. It includes the BLAKE3 of the content that it describes, because properties outlive a version.
 */
export const STORED_CHECKSUMS = '{urn:lanstore:}checksums';
const STORED = /^<checksums xmlns="urn:lanstore:">(\w{64}) (SHA1:\w{40} MD5:\w{32})<\/checksums>$/;
/** A larger file is listed without checksums, unless they are stored. */
const MAX_HASHED_BYTES = 4096 * MIB;
const MAX_REMEMBERED = 50_000;
const AHEAD_BYTES = 4 * MIB;

/** The checksums that were computed on demand, by the ids of entry and version. */
const computed = new RecentMap<string>(MAX_REMEMBERED);

function keyOf({ id, version }: Entry): string {
  return Buffer.concat([id, present(version).id]).toString('latin1');
}

class Checksums {
  readonly #sha1 = createHash('sha1');
  readonly #md5 = createHash('md5');

  update(block: Buffer): void {
    this.#sha1.update(block);
    this.#md5.update(block);
  }

  finish(): string {
    return `SHA1:${this.#sha1.digest('hex')} MD5:${this.#md5.digest('hex')}`;
  }
}

/** Checks an upload against its `OC-Checksum` header. */
export class UploadChecksums {
  readonly #checksums = new Checksums();
  readonly #blake3 = createHasher();

  constructor(private readonly claimed: string) {}

  update(block: Buffer): void {
    this.#checksums.update(block);
    this.#blake3.update(block);
  }

  /** Throws if the upload does not match the header. Returns the property to store. */
  finish(): Property {
    const found = this.#checksums.finish();
    const claims = this.claimed.toUpperCase().match(/\b(SHA1|MD5):\w+/g) ?? [];
    if (claims.some((claim) => !found.toUpperCase().split(' ').includes(claim)))
      throw new HttpError(400, `The upload does not match its OC-Checksum. It has ${found}.`);
    const content = this.#blake3.digestBuffer().toString('hex');
    return {
      name: STORED_CHECKSUMS,
      value: `<checksums xmlns="urn:lanstore:">${content} ${found}</checksums>`,
    };
  }
}

function knownChecksums(entry: Entry, properties: Property[] = []): string | undefined {
  if (entry.size === 0) return new Checksums().finish();
  const stored = properties.find(({ name }) => name === STORED_CHECKSUMS);
  const [, content, checksums] = STORED.exec(stored?.value ?? '') ?? [];
  const isCurrent = content !== undefined && content === entry.version?.blake3?.toString('hex');
  return isCurrent ? checksums : computed.get(keyOf(entry));
}

/** Returns the checksums of these files, reading those whose checksums are not known. An unreadable file gets none. */
export async function checksumsOf(
  { bearer, exchange: { account }, signal }: DavRequest,
  all: Listed[],
  stored: Map<Entry, Property[]>,
): Promise<Map<Entry, string>> {
  const found = new Map<Entry, string>();
  const unknown: Listed[] = [];
  for (const listed of all) {
    const { entry } = listed;
    if (!entry.version || isPlaceholder(entry)) continue;
    const known = knownChecksums(entry, stored.get(entry));
    if (known !== undefined) found.set(entry, known);
    else if (entry.size <= MAX_HASHED_BYTES) unknown.push(listed);
  }
  const wanted = unknown.map((listed) => rangeIn(listed));
  const aheadBytes = (): number => aheadBytesFor(account, AHEAD_BYTES);
  let checksums: Checksums | undefined;
  for await (const piece of bearer.remote.read(wanted, { signal, aheadBytes, borrows: true })) {
    checksums ??= new Checksums();
    if ('data' in piece) {
      for (const part of piece.data) checksums.update(part);
      if (!piece.isLast) continue;
      const { entry } = present(piece.wanted.file);
      const text = checksums.finish();
      found.set(entry, text);
      computed.set(keyOf(entry), text);
    }
    checksums = undefined;
  }
  account.repay();
  return found;
}
