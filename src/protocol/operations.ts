/** The file operations of a `publish`, as calls, log commands and clients' journals encode them. */
import * as c from '../base/codec.js';
import { MAX_EXTENTS, MAX_OPERATIONS, MAX_PROPERTIES, MAX_PROPERTY_BYTES } from '../base/limits.js';
import {
  hash,
  key,
  linkTarget,
  name,
  packBytes,
  packId,
  packOffset,
  path,
  uuid,
} from './records.js';

/** Sealed chunks that lie end to end in a pack of this upload, all full but the last. `bytes` is before sealing. */
const newPieceVariant = [1, { bytes: packBytes, pack: packId, offset: packOffset, key }] as const;
const newPiece = c.union({ new: newPieceVariant });
export type NewPiece = c.Infer<typeof newPiece>;

/** A file is its pieces end to end. An `old` piece is a range of the operation's `source`. */
const piece = c.union({
  new: newPieceVariant,
  old: [2, { bytes: c.checked(c.uint, 'size', (bytes) => bytes > 0), from: c.uint }],
});
export type Piece = c.Infer<typeof piece>;

/** What a client that worked offline knew of the path. An operation with a guard merges, and never overwrites. */
const guard = c.struct({
  /** Names the operation in the outcome of a journal's batch. */
  tag: c.uint,
  entry: c.optional(uuid),
  version: c.optional(uuid),
  /** The entry's slot when the client saw it. */
  slot: c.uint,
  /** The client knew that the name was free, so only what its journal has put there is its own. */
  isNew: c.optional(c.bool),
  /** The file's name, in case the path turns out to be a folder. */
  name: c.optional(c.checked(name, 'name', (text) => text !== '')),
});
export type Guard = c.Infer<typeof guard>;

const onPath = { path, guard: c.optional(guard) };
/** From level 2 on, this id counts in place of the path. It is for an entry whose path is too long to send. */
const byId = { entry: c.optional(uuid) };

/** Only the leader knows which nodes are up, so it fills these in, whatever the client has sent. */
const setByLeader = {
  /** A content of the same user and proof whose packs have their full margin. */
  duplicate: c.optional(c.uint),
  /** The stored data that the operation builds on lacks its full margin. */
  isUnsafe: c.optional(c.bool),
};

const pieces = {
  /** Where the pieces begin in the file. The operation's `draft` has the bytes before that. */
  start: c.uint,
  source: c.optional(uuid),
  pieces: c.list(piece, MAX_EXTENTS),
  /**
   * The data comes from a pipe, and cannot be sent again. If what it shares has lost a node, the client stores it anew
   * afterwards.
   */
  isOnce: c.optional(c.bool),
  ...setByLeader,
};
const attributes = { mtimeMs: c.int, executable: c.bool };
const id = c.fixed(16);

const update = c.union({
  append: [1, { piece: newPiece }],
  write: [2, { at: c.uint, piece: newPiece }],
  truncate: [3, { size: c.uint }],
});
export type Update = c.Infer<typeof update>;

export const operation = c.union({
  putFile: [
    1,
    {
      ...onPath,
      size: c.uint,
      blake3: hash,
      /** A second hash, which is never shown: only someone who has the content can compute it. */
      proof: hash,
      ...attributes,
      draft: c.optional(id),
      ...pieces,
      index: c.list(newPiece, 16),
    },
  ],
  putSymlink: [2, { ...onPath, target: linkTarget, mtimeMs: c.int }],
  /** With `parents` it works as `mkdir -p` does. */
  makeFolder: [3, { ...onPath, parents: c.bool, mtimeMs: c.optional(c.int) }],
  /** With `asVersion`, a file that is moved over another becomes that one's next version. */
  move: [
    4,
    { ...onPath, to: path, replaces: c.optional(guard), asVersion: c.optional(c.bool), ...byId },
  ],
  remove: [5, { ...onPath, recursive: c.bool, ...byId }],
  /** Saves a version with the content of `source`, or else with the user's own content that has this proof. */
  linkFile: [
    6,
    { ...onPath, source: c.optional(uuid), proof: c.optional(hash), ...attributes, ...setByLeader },
  ],
  /**
   * Keeps the start of a long file beyond its transaction, so that an upload can resume. A `start` of 0 begins anew.
   */
  extendDraft: [7, { ...onPath, draft: id, ...pieces }],
  /** Changes the file as it is by then, so that the updates of several writers all take effect. */
  updateFile: [
    8,
    {
      ...onPath,
      /** Identifies one opening of the file. */
      writer: id,
      /** A version that is not final is dropped once another has built on it. */
      isFinal: c.bool,
      mtimeMs: c.int,
      updates: c.list(update, MAX_EXTENTS),
    },
  ],
  /** Brings an entry back from the trash, and makes `version` its newest. */
  restore: [9, { ...onPath, entry: uuid, version: c.optional(uuid) }],
  /** Sets attributes and WebDAV properties. A property without a value is removed. */
  describe: [
    10,
    {
      ...onPath,
      mtimeMs: c.optional(c.int),
      executable: c.optional(c.bool),
      properties: c.list(
        c.struct({ name: c.text(2048), value: c.optional(c.text(MAX_PROPERTY_BYTES)) }),
        4 * MAX_PROPERTIES,
      ),
    },
  ],
  /** Attaches the server at `url`. Without a `url`, the user's own machine serves the path. */
  openPortal: [11, { ...onPath, url: c.optional(path), file: c.bool }],
});
export type Operation = c.Infer<typeof operation>;
export type OperationOf<K extends Operation['kind']> = Extract<Operation, { kind: K }>;
export type PutFile = OperationOf<'putFile'>;
export type LinkFile = OperationOf<'linkFile'>;
export const operations = c.list(operation, MAX_OPERATIONS);

/**
 * A client's journal, or a folder that it keeps in sync. A numbered batch applies once, however late it is repeated.
 */
export const journal = c.struct({ id, batch: c.optional(c.uint) });
export type Journal = c.Infer<typeof journal>;

/** Tells how the operation at `index` came out, where that is not as it was asked. */
const note = c.struct({
  index: c.uint,
  /**
   * `edited`: someone else's version came first. `renamed`: the name was taken. `moved`: someone else has moved the
   * entry. `restored`: someone else had removed it. `kept`: someone else has changed it, so it stays. `skipped`: the
   * operation is no longer possible.
   */
  kind: c.oneOf('edited', 'renamed', 'moved', 'restored', 'kept', 'skipped'),
  /** Where the entry is now. */
  path: c.text(32_768),
});
export type MergeNote = Omit<c.Infer<typeof note>, 'index'>;
export const notes = c.list(note, MAX_OPERATIONS);
