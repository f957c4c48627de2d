/** What a member brings over from a history that has lost to the cluster's. */
import * as c from '../base/codec.js';
import { MAX_ADOPTED_EXTENTS } from '../base/limits.js';
import { longText } from './access-records.js';
import { hash, linkTarget, packId, path, uuid } from './records.js';

/** The folder for a file whose path is too long to be sent, or is refused. */
export const FALLBACK_FOLDER = 'lost+found';

/** A row of the catalog's extents, with the pack's id in place of its number. */
const forkedExtent = c.struct({
  position: c.uint,
  bytes: c.uint,
  pack: packId,
  offset: c.uint,
  key: c.bytes,
  firstChunk: c.uint,
  lead: c.uint,
  trail: c.uint,
  isPart: c.uint,
});
export type ForkedExtent = c.Infer<typeof forkedExtent>;

export const forkedEntry = c.union({
  /** A version with many extents comes in several parts, each with all the other fields. */
  version: [
    1,
    {
      id: uuid,
      /** The id of the version's file. */
      file: uuid,
      path,
      /** The name of the user who saved the version. */
      user: c.text(256),
      size: c.uint,
      blake3: c.optional(hash),
      mtimeMs: c.int,
      executable: c.bool,
      /** How many extents the earlier parts had. */
      skipped: c.uint,
      extents: c.list(forkedExtent, MAX_ADOPTED_EXTENTS),
      isLastPart: c.bool,
      /** This is the last version of a file that was then removed. */
      isRemoved: c.bool,
    },
  ],
  folder: [2, { id: uuid, path }],
  symlink: [3, { id: uuid, path, target: linkTarget, mtimeMs: c.int }],
});
export type ForkedEntry = c.Infer<typeof forkedEntry>;

/**
 * A change to users, grants or settings, as the losing history's audit has it. The catalog stores a hash of its JSON,
 * so the names of these fields are part of the format.
 */
export const undoneChange = c.struct({
  timeMs: c.uint,
  action: c.text(256),
  path: c.optional(longText),
  detail: c.optional(longText),
});
export type UndoneChange = c.Infer<typeof undoneChange>;
