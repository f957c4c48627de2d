/** What a transaction commit does to the tree. */

/** Sealed chunks that lie end to end in a pack of this upload. All but the last are full. */
export interface NewPiece {
  kind: 'new';
  /** Before sealing. */
  bytes: number;
  pack: Buffer;
  offset: number;
  key: Buffer;
}

/** A file is its pieces end to end. An `old` one is a range of the operation's `source`. */
export type Piece = NewPiece | { kind: 'old'; bytes: number; from: number };

/** What a client that worked offline knew of the path. With it, an operation merges and never overwrites. */
export interface Guard {
  /** Names the operation in the outcome of a journal's batch. */
  tag: number;
  entry?: Buffer | undefined;
  version?: Buffer | undefined;
  /** Of the entry, when the client saw it. */
  slot: number;
  /** The client knew that the name was free, so only what its journal has put there is its own. */
  isNew?: boolean | undefined;
  /** The file's name, if the path turns out to be a folder's. */
  name?: string | undefined;
}

interface OnPath {
  path: string;
  guard?: Guard | undefined;
}

interface OnEntry extends OnPath {
  /** From level 2 on it counts in place of the path. It is for an entry whose path is too long to send. */
  entry?: Buffer | undefined;
}

/** Only the leader knows which nodes are up, so it fills these in, whatever the client has sent. */
export interface DeduplicationFacts {
  /** A content of the same user and proof whose packs have their full margin. */
  duplicate?: number | undefined;
  /** What it builds on has not. */
  isUnsafe?: boolean | undefined;
}

export interface Pieces extends DeduplicationFacts {
  /** Has the bytes before `start`. */
  draft?: Buffer | undefined;
  start: number;
  source?: Buffer | undefined;
  pieces: Piece[];
  /** It comes from a pipe, and cannot be sent again. If what it shares has lost a node, its client stores it anew afterwards. */
  isOnce?: boolean | undefined;
}

export interface PutFile extends OnPath, Pieces {
  kind: 'putFile';
  size: number;
  blake3: Buffer;
  /** A second hash, which nobody is told: only whoever has the content can make it. */
  proof: Buffer;
  mtimeMs: number;
  executable: boolean;
  index: NewPiece[];
}

/** A version with the content of `source`, or without one with the user's own that has this proof. */
export interface LinkFile extends OnPath, DeduplicationFacts {
  kind: 'linkFile';
  source?: Buffer | undefined;
  proof?: Buffer | undefined;
  mtimeMs: number;
  executable: boolean;
}

/** Keeps the start of a long file beyond its transaction, so that an upload can resume. At 0 it begins anew. */
export interface ExtendDraft extends OnPath, Pieces {
  kind: 'extendDraft';
  draft: Buffer;
}

export type Update =
  | { kind: 'append'; piece: NewPiece }
  | { kind: 'write'; at: number; piece: NewPiece }
  | { kind: 'truncate'; size: number };

/** Changes whatever the file is by then, so that those of several writers all take effect. */
export interface UpdateFile extends OnPath {
  kind: 'updateFile';
  /** One opening of the file. */
  writer: Buffer;
  /** Otherwise the version is dropped once another has built on it. */
  isFinal: boolean;
  mtimeMs: number;
  updates: Update[];
}

export type Operation =
  | PutFile
  | LinkFile
  | ExtendDraft
  | UpdateFile
  | (OnPath & { kind: 'putSymlink'; target: string; mtimeMs: number })
  /** With `parents` it works as `mkdir -p`. */
  | (OnPath & { kind: 'makeFolder'; parents: boolean; mtimeMs?: number | undefined })
  /** With `asVersion`, a file that is moved over another becomes that one's next version. */
  | (OnEntry & {
      kind: 'move';
      to: string;
      replaces?: Guard | undefined;
      asVersion?: boolean | undefined;
    })
  /** A property without a value is removed. */
  | (OnPath & {
      kind: 'describe';
      mtimeMs?: number | undefined;
      executable?: boolean | undefined;
      properties: { name: string; value?: string | undefined }[];
    })
  /** Without a `url`, the user's own machine serves it. */
  | (OnPath & { kind: 'openPortal'; url?: string | undefined; file: boolean })
  | (OnEntry & { kind: 'remove'; recursive: boolean })
  /** Brings an entry back from the trash, and makes `version` its newest. */
  | (OnPath & { kind: 'restore'; entry: Buffer; version?: Buffer | undefined });

export type OperationOf<K extends Operation['kind']> = Extract<Operation, { kind: K }>;

/** How an operation came out, where that is not as it was asked. */
export interface MergeNote {
  /**
   * `edited`: another's version came first. `renamed`: the name was taken. `moved`: another has moved it.
   * `restored`: another had removed it. `kept`: another has changed it, so it stays. `skipped`: it cannot be done any more.
   */
  kind: 'edited' | 'renamed' | 'moved' | 'restored' | 'kept' | 'skipped';
  /** Where it is now. */
  path: string;
}

/** A client's journal, or a folder that it keeps in step. A numbered batch applies once, however late its repeat. */
export interface Journal {
  id: Buffer;
  batch?: number | undefined;
}
