import * as c from '../base/codec.js';
import { MAX_EXTENTS, MAX_OPERATIONS, MAX_PROPERTIES, MAX_PROPERTY_BYTES } from '../base/limits.js';
import type {
  Guard,
  Journal,
  LinkFile,
  NewPiece,
  MergeNote,
  Operation,
  OperationOf,
  Piece,
  PutFile,
  Update,
} from '../catalog/tree/operations.js';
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

/** How a commit's operations are encoded, in calls and in the log alike. */

export type {
  Guard,
  Journal,
  LinkFile,
  NewPiece,
  MergeNote,
  Operation,
  OperationOf,
  Piece,
  PutFile,
  Update,
};

const fresh = [1, { bytes: packBytes, pack: packId, offset: packOffset, key }] as const;
const newPiece = c.union({ new: fresh });
const piece = c.union({
  new: fresh,
  old: [2, { bytes: c.checked(c.uint, 'size', (bytes) => bytes > 0), from: c.uint }],
});

const guard = c.optional(
  c.struct({
    tag: c.uint,
    entry: c.optional(uuid),
    version: c.optional(uuid),
    slot: c.uint,
    isNew: c.optional(c.bool),
    name: c.optional(c.checked(name, 'name', (text) => text !== '')),
  }),
);
const onPath = { path, guard };
const vetting = { duplicate: c.optional(c.uint), isUnsafe: c.optional(c.bool) };
const pieces = {
  start: c.uint,
  source: c.optional(uuid),
  pieces: c.list(piece, MAX_EXTENTS),
  isOnce: c.optional(c.bool),
  ...vetting,
};
const facts = { mtimeMs: c.int, executable: c.bool };
const id = c.fixed(16);

const update = c.union({
  append: [1, { piece: newPiece }],
  write: [2, { at: c.uint, piece: newPiece }],
  truncate: [3, { size: c.uint }],
});

export const operation: c.Codec<Operation> = c.union({
  putFile: [
    1,
    {
      ...onPath,
      size: c.uint,
      blake3: hash,
      proof: hash,
      ...facts,
      draft: c.optional(id),
      ...pieces,
      index: c.list(newPiece, 16),
    },
  ],
  putSymlink: [2, { ...onPath, target: linkTarget, mtimeMs: c.int }],
  makeFolder: [3, { ...onPath, parents: c.bool, mtimeMs: c.optional(c.int) }],
  move: [
    4,
    {
      ...onPath,
      to: path,
      replaces: guard,
      asVersion: c.optional(c.bool),
      entry: c.optional(uuid),
    },
  ],
  remove: [5, { ...onPath, recursive: c.bool, entry: c.optional(uuid) }],
  linkFile: [
    6,
    { ...onPath, source: c.optional(uuid), proof: c.optional(hash), ...facts, ...vetting },
  ],
  extendDraft: [7, { ...onPath, draft: id, ...pieces }],
  updateFile: [
    8,
    {
      ...onPath,
      writer: id,
      isFinal: c.bool,
      mtimeMs: c.int,
      updates: c.list(update, MAX_EXTENTS),
    },
  ],
  restore: [9, { ...onPath, entry: uuid, version: c.optional(uuid) }],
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
  openPortal: [11, { ...onPath, url: c.optional(path), file: c.bool }],
});

export const operations = c.list(operation, MAX_OPERATIONS);
export const journal = c.optional(c.struct({ id, batch: c.optional(c.uint) }));
export const notes = c.list(
  c.struct({
    index: c.uint,
    kind: c.oneOf('edited', 'renamed', 'moved', 'restored', 'kept', 'skipped'),
    path: c.text(32_768),
  }),
  MAX_OPERATIONS,
);
