/** The types with which file contents are asked for and handed over. */
import { LanStoreError, present } from '../../base/errors.js';
import type { Hasher } from '../../base/hash.js';
import type { Entry } from '../../protocol/records.js';
import { MissingMachines } from './missing-machines.js';
import type { Listed } from './entries.js';

/** A byte range of a version. It is never empty, and `end` is exclusive. */
export interface VersionRange {
  version: Buffer;
  start: number;
  end: number;
  /** A proof that the caller has the content, which stands in for the right to read it. */
  proof?: Buffer;
  /**
   * The read fails before its first byte unless all bytes up to here can be read. The default is `end`. It may lie
   * beyond `end` only if this is the read's only range.
   */
  neededEnd?: number | undefined;
}

export interface WantedContent extends VersionRange {
  /** The checksum is given when the whole version is wanted, and is checked before the last bytes are handed over. */
  blake3?: Buffer;
  /** For a resumed download, a hasher that has already been fed the bytes before `start`. */
  hasher?: Hasher;
  /** The file's entry, which the cache, shared streams and outside paths need. */
  file?: Listed;
}

export interface DownloadOptions {
  signal?: AbortSignal;
  /** True if the caller is done with a piece when it asks for the next, so that its memory can be reused. */
  borrows?: boolean;
  /** Returns how far the download may read ahead just now. The download holds up to three times that in memory. */
  aheadBytes?: () => number;
  /** The size of all that will be read, if that is known. The cache does not keep a large transfer. */
  totalBytes?: number;
  /**
   * With this function, and the setting `wake.on-read`, a file that lacks machines wakes them and waits. It is called
   * with a sentence for the user whenever further machines are woken. If it throws, the read ends with that error.
   */
  onWaking?: ((notice: string) => void) | undefined;
}

/** The next bytes of a file, or the error that has ended it. */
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

/**
 * Returns the key of a file's content in the cache, which equal contents share. The owner of an outside file chooses
 * its version ids itself, so those are unique only together with the entry's id.
 */
export function cacheNameOf({ id, version, outside }: Entry): Buffer {
  return outside
    ? Buffer.concat([id, present(version).id])
    : (version?.blake3 ?? present(version).id);
}

export function cannotRead(path: string, error: LanStoreError): LanStoreError {
  const message = `Cannot read ${path}. ${error.message}`;
  return error instanceof MissingMachines
    ? new MissingMachines(error.gaps, error.holders, message)
    : new LanStoreError(error.code, message);
}
