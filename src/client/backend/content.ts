import { LanStoreError, present } from '../../base/errors.js';
import type { Hasher } from '../../base/hash.js';
import type { Entry } from '../../protocol/records.js';
import type { Listed } from './entries.js';

/** A range of a version that is not empty. `end` is exclusive. */
export interface VersionRange {
  version: Buffer;
  start: number;
  end: number;
  /** Of possessing the content, in place of the right to read it. */
  proof?: Buffer;
}

export interface WantedContent extends VersionRange {
  /** Given when the whole version is wanted, and then checked before its last bytes are handed over. */
  blake3?: Buffer;
  /** Has had the bytes before `start`, which an earlier try has fetched. */
  hasher?: Hasher;
  /** For the cache. */
  file?: Listed;
}

export interface DownloadOptions {
  signal?: AbortSignal;
  /** The caller is done with a piece when it asks for the next, so its memory can be used again. */
  borrows?: boolean;
  /** How far it may read ahead just now. It holds up to three times that. */
  aheadBytes?: () => number;
  /** Of all that will be read, if that is known. A cache leaves a large transfer alone. */
  totalBytes?: number;
}

/** The next bytes of a file, or why it has no more. */
export type ContentPiece<W> =
  { wanted: W; data: Buffer[]; isLast: boolean } | { wanted: W; error: LanStoreError };

export function rangeIn(file: Listed, start = 0, end = file.entry.size): WantedContent {
  const { id, blake3 } = present(file.entry.version);
  return {
    version: id,
    start,
    end,
    blake3: end - start === file.entry.size ? blake3 : undefined,
    file,
  };
}

/** Of a file. Equal contents share it. An outside owner chooses its versions' ids, so those count only with their entry's. */
export function cacheNameOf({ id, version, outside }: Entry): Buffer {
  return outside
    ? Buffer.concat([id, present(version).id])
    : (version?.blake3 ?? present(version).id);
}

export function cannotRead(path: string, { code, message }: LanStoreError): LanStoreError {
  return new LanStoreError(code, `Cannot read ${path}. ${message}`);
}
