/** What a member brings over from a history that has lost to the cluster's. */
import type { AuditAction } from '../users/access-types.js';
import type { ExtentRow } from '../data/contents.js';

/** For a file whose path is too long to be sent, or is refused. */
export const FALLBACK_FOLDER = 'lost+found';

export type ForkedExtent = Omit<ExtentRow, 'pack'> & { pack: Buffer };

/** A version with many extents comes in several parts, each with all the other fields. */
export interface ForkedVersion {
  kind: 'version';
  id: Buffer;
  /** The id of its file. */
  file: Buffer;
  path: string;
  /** The name of who saved it. */
  user: string;
  size: number;
  blake3?: Buffer | undefined;
  mtimeMs: number;
  executable: boolean;
  /** How many extents the earlier parts had. */
  skipped: number;
  extents: ForkedExtent[];
  isLastPart: boolean;
  /** It is the last version of a file that was then removed. */
  isRemoved: boolean;
}

export type ForkedEntry =
  | ForkedVersion
  | { kind: 'folder'; id: Buffer; path: string }
  | { kind: 'symlink'; id: Buffer; path: string; target: string; mtimeMs: number };

/** A change to users, grants or settings, as that history's audit has it. */
export interface UndoneChange extends AuditAction {
  timeMs: number;
}
