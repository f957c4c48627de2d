/** The commands of the replicated state and the records that it answers with. */
import type { ErrorCode } from '../base/errors.js';
import type { NetworkCard } from '../base/system/network-card.js';
import type { ProtocolRange } from '../base/protocol-range.js';
import type { AccessChange, NewDevice, Refusal, Authorization } from './users/access-types.js';
import type { ClusterEvent } from './cluster/event-types.js';
import type { ForkedEntry, UndoneChange } from './cluster/fork-types.js';
import type { Journal, MergeNote, Operation } from './tree/operations.js';

/** A run of a file's bytes whose chunks lie end to end in one pack. */
export interface Extent {
  /** In the file. */
  position: number;
  /** Before sealing. */
  bytes: number;
  /** What its first and last chunk hold beyond it. */
  lead: number;
  trail: number;
  pack: Buffer;
  /** Of its first chunk, in the pack. */
  offset: number;
  /** The key that those of its chunks derive from, or with `isListed` those end to end. */
  keys: Buffer;
  isListed: boolean;
}

/** Bytes `start` to `end` of a pack have been copied to byte `to` of another. */
export interface Relocation {
  pack: Buffer;
  start: number;
  end: number;
  to: number;
}

export interface Compaction {
  pack: Pack;
  shardBytes: number;
  relocations: Relocation[];
}

export interface Pack {
  id: Buffer;
  bytes: number;
  code: { codec: string; k: number; m: number };
  /** By index: k data shards, then m parity shards. */
  shards: { node: number; root: Buffer }[];
}

export interface PackCommit {
  pack: Pack;
  shardBytes: number;
  /** A pack with the same bytes, whose extents this one takes over. */
  replaces?: Buffer | undefined;
}

export type EntryType = 'file' | 'directory' | 'symlink';

export interface Entry {
  id: Buffer;
  name: string;
  type: EntryType;
  /** Of a folder, the size of all files below it. */
  size: number;
  mtimeMs: number;
  /** Of the last change to it or below it. */
  slot: number;
  /** Of a file. One that was changed in place has no checksum as a whole. */
  version?:
    { id: Buffer; number: number; blake3?: Buffer | undefined; executable: boolean } | undefined;
  /** Of a symlink. */
  target?: string | undefined;
  /** What is below a folder, at any depth. */
  holds?: { files: number; folders: number } | undefined;
  /** It is exposed or attached, and its owner answers or not. */
  outside?: 'online' | 'offline' | undefined;
  hasProperties?: boolean | undefined;
}

/** `name` is `{namespace}name`, and `value` the whole element. */
export interface Property {
  name: string;
  value: string;
}

export type LockChange =
  | {
      kind: 'take';
      token: Buffer;
      path: string;
      isDeep: boolean;
      isShared: boolean;
      owner: string;
      lifeMs: number;
    }
  | { kind: 'renew'; token: Buffer; lifeMs: number }
  | { kind: 'release'; token: Buffer };

/** A node has made a shard of a pack, and is its holder from now on. */
export interface ShardMove {
  pack: Buffer;
  index: number;
  node: number;
}

/** A draining node gives its shards and its seat away. A removed one is no member any more. */
export type Standing = 'active' | 'draining' | 'removed';

/** One start of a node. Two with one number come from copies of one data folder. */
export interface NodeRun {
  number: number;
  token: number;
}

/** A storage-only node keeps no catalog. */
export type NodeRole = 'member' | 'storage';

export interface NewNode {
  key: Buffer;
  signingKey: Buffer;
  name: string;
  /** If it is not known, the node is taken to speak only the agreed level until it reports. */
  protocol?: ProtocolRange | undefined;
}

/** A member that a recovery may have forgotten. */
export interface KnownNode extends NewNode {
  id: number;
  role: NodeRole;
}

export type Command =
  | {
      kind: 'createCluster';
      seed: Buffer;
      code: string;
      timeZone: string;
      node: NewNode;
      admin: NewDevice;
    }
  | { kind: 'changeAccess'; change: AccessChange }
  | { kind: 'renewSeed'; seed: Buffer }
  | { kind: 'noteRefusals'; node: number; refusals: Refusal[] }
  | { kind: 'enrolNode'; digest: Buffer; node: NewNode }
  | { kind: 'enrolDevice'; device: NewDevice; authorizedBy: Authorization }
  | {
      kind: 'describeNode';
      node: number;
      name: string;
      zone: string;
      capacityBytes: number;
      run: NodeRun;
      version?: string | undefined;
      protocol: ProtocolRange;
      cards: NetworkCard[];
    }
  | { kind: 'raiseLevel'; level: number }
  | { kind: 'setSetting'; key: string; value: string }
  | { kind: 'openTransaction'; transaction: Buffer }
  | { kind: 'commitPacks'; transaction: Buffer; packs: PackCommit[] }

  /** The transaction commit. Operations that need no packs need no transaction. */
  | {
      kind: 'publish';
      transaction?: Buffer | undefined;
      operations: Operation[];
      ends: boolean;
      journal?: Journal | undefined;
    }
  | { kind: 'endTransactions'; transactions: Buffer[] }
  | { kind: 'changeLock'; change: LockChange }
  | { kind: 'requestCollection' }
  /** One bounded step. What was removed or left as a draft no later than these times goes, except the `held` versions. */
  | {
      kind: 'collect';
      pruned: Buffer[];
      trashMs?: number | undefined;
      draftsMs?: number | undefined;
      held: Buffer[];
    }
  | { kind: 'noteEvents'; events: ClusterEvent[] }
  | { kind: 'noteCollection'; number: number }
  | {
      kind: 'notePresence';
      absent: { node: number; saidGoodbye: boolean; seenMs?: number | undefined }[];
      back: number[];
    }
  | { kind: 'setStanding'; node: number; standing: Standing }
  | { kind: 'markInvalid'; node: number; shards: { pack: Buffer; index: number }[] }
  | { kind: 'requestScrub' }
  /** Pins these packs, and ends any earlier round. */
  | { kind: 'beginRepair'; transaction: Buffer; packs: Buffer[] }
  | {
      kind: 'endRepair';
      transaction: Buffer;
      moves: ShardMove[];
      recoded: PackCommit[];
      compacted?: Compaction | undefined;
    }
  | { kind: 'readmitNodes'; nodes: KnownNode[] }
  /** From a history that parted from this one after `partedSlot`. `packs` are those that their extents are in. */
  | { kind: 'adoptEntries'; partedSlot: number; entries: ForkedEntry[]; packs: PackCommit[] }
  /** After the last of those. `edition` is that history's last of the bulletin. */
  | { kind: 'endFork'; edition: number; undone: UndoneChange[] }
  /** Takes effect only if the pack that it replaces is lost. */
  | { kind: 'adoptPack'; pack: Pack; shardBytes: number; replaces: Buffer }
  /** The same for a pack whose bytes had been compacted into another. */
  | ({ kind: 'adoptCompaction' } & Compaction);

export type CommandOf<K extends Command['kind']> = Extract<Command, { kind: K }>;

/** A log entry. Whatever is not the same on every node comes in it: the time and the randomness. */
export interface Proposal {
  /** A repeat of a request gets the first one's outcome and changes nothing. */
  request: Buffer;
  timeMs: number;
  seed: Buffer;
  /** In the cluster's time zone. Left out while no grant has a schedule. */
  localMs?: number | undefined;
  /** Who asks. 0 for the cluster itself. */
  device: number;
  command: Command;
}

export interface Failure {
  code: ErrorCode;
  message: string;
}

export interface Outcome {
  /** The command as a whole was refused, and changed nothing. */
  failure?: Failure;
  /** The operations of a `publish` that were refused. The others took effect. */
  refusals?: (Failure & { index: number })[];
  notes?: (MergeNote & { index: number })[];
  /** Of a journal's batch, the operations that took effect. All three go by their tags then. */
  done?: number[];
  /** Of the node, device, invite, token, scrub or collection that the command has made. For `collect`, how much it has done. */
  id?: number;
  /** It took effect, and may not be all that was meant. */
  warning?: string;
}

export interface NodeRecord extends KnownNode {
  /** `name` is this, or this with a number if another node had it first. */
  askedName: string;
  zone: string;
  /** As last recorded, for when the node is down. */
  capacityBytes: number;
  standing: Standing;
  /** By the leader's clock. Null while it is up. */
  absentSinceMs: number | null;
  /** When it was last heard before that. */
  seenMs: number | null;
  saidGoodbye: boolean;
  run: NodeRun;
  /** Of the package that it last ran. */
  version: string | null;
  protocol: ProtocolRange;
  cards: NetworkCard[];
}
