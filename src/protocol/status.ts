/**
 * What `status` and `preview` answer, what a node measures of itself, and their encodings. The interfaces are written
 * out, and not derived from the codecs, because the library exports them.
 */
import * as c from '../base/codec.js';
import { MAX_NODES, MAX_SHARDS } from '../base/limits.js';
import { type ProtocolRange, protocolRange } from '../base/protocol-range.js';
import { type DiskFault, diskFaultCodec } from './disk.js';
import { label, settingValue } from './records.js';

/** `unreadableFiles` counts up to this many files, and looks into as many packs. */
export const MAX_COUNTED_FILES = 1000;

/** The load of the whole PC, each from 0 to 1. */
export interface Load {
  cpu: number;
  memory: number;
}

/** Switching on any `count` of these machines is enough. The most useful come first. */
export interface Needed {
  count: number;
  of: string[];
}

/** Present files, and how many of them cannot be read whole. */
export interface FileCounts {
  total: number;
  unreadable: number;
  /** There are too many files to count, so `unreadable` is worked out from an even sample of them. */
  isEstimate?: boolean | undefined;
}

/** A write needs `count` machines of one kind to be up. */
export interface WriteNeed {
  /** Machines that take shards, that keep the catalog, that vote, or that take shards and have room. */
  kind: 'shards' | 'catalog' | 'votes' | 'room';
  count: number;
  up: number;
  /** How many such machines are enrolled, up or not. With fewer than `count`, switching machines on cannot help. */
  enrolled: number;
}

/**
 * The need that is nearest to being unmet. `spare` is how many failures it survives, and is below 0 if it is unmet now.
 */
export function tightestNeed({
  writeNeeds = [],
}: Pick<ClusterStatus, 'writeNeeds'>): (WriteNeed & { spare: number }) | undefined {
  return writeNeeds
    .map((need) => ({ ...need, spare: need.up - need.count }))
    .sort((a, b) => a.spare - b.spare)[0];
}

/** Whether a need of writes stays unmet with every machine on. */
export function lacks(
  { writeNeeds = [] }: Pick<ClusterStatus, 'writeNeeds'>,
  wanted: WriteNeed['kind'],
): boolean {
  return writeNeeds.some(({ kind, count, enrolled }) => kind === wanted && enrolled < count);
}

export interface Verdict {
  level: 'safe' | 'warning' | 'danger';
  /** One line, with no full stop. */
  headline: string;
  /** What to do, in whole sentences. */
  advice: string;
}

export interface NodeStatus {
  name: string;
  state: 'up' | 'down';
  role: 'leader' | 'voter' | 'learner' | 'storage';
  capacityBytes: number;
  usedBytes: number;
  /** Empty if the node has no zone. */
  zone: string;
  /** The size of the shards that the catalog has on this node. */
  storedBytes: number;
  /** The node is giving away its shards and its vote. */
  draining: boolean;
  /** The node is down after a clean shutdown. */
  saidGoodbye: boolean;
  /** The version of the package that the node runs, or last ran. */
  version?: string | undefined;
  /** The protocol levels that the node's release speaks. */
  protocol: ProtocolRange;
  /** How long ago the node was last heard: 0 while it is up, and unknown if it has never run. */
  lastSeenMs?: number | undefined;
  /**
   * The load and the two counters are set while the node is up. The counters cover all its datagrams since it started.
   */
  load?: Load | undefined;
  sentBytes?: number | undefined;
  receivedBytes?: number | undefined;
  /** The node's last address that the answering member knows, even while the node is down. */
  address?: string | undefined;
  /**
   * `on`, or why the node sends and receives one datagram at a time. This field and the following ones are known only
   * while the node reports to a leader.
   */
  offload?: string | undefined;
  /** The address of its gateway, if it has one. */
  http?: string | undefined;
  /** Whether the other nodes' multicast reaches this one. Unknown while there are no others. */
  multicast?: boolean | undefined;
  /** Datagrams of other software, other clusters or later releases. */
  ignoredDatagrams?: number | undefined;
  /** The last scrub on demand that it has finished, and the bad shards that it found. */
  scrub?: { number: number; found: number } | undefined;
  /** The last collection on demand that it has finished. */
  collected?: number | undefined;
  /** The node has no room for new data. */
  full?: boolean | undefined;
  /** What is wrong with its disk, while it is up. */
  disk?: DiskFault | undefined;
  /** The node that this one's PC has joined again as. A replaced node is listed only while something needs it. */
  replacedBy?: string | undefined;
  /** The machine stays on: it runs with `--always-on`, or the cluster has seen it do so. */
  alwaysOn?: 'marked' | 'learnt' | undefined;
}

export function isVoting({ role }: NodeStatus): boolean {
  return role === 'leader' || role === 'voter';
}

export function isDrained(node: NodeStatus): boolean {
  return node.storedBytes === 0 && !isVoting(node);
}

/** The progress of rebuilding, recoding and moving shards. */
export interface RepairStatus {
  packsLeft: number;
  /** What that work has to read. */
  bytesLeft: number;
  /** Packs that are degraded or on a draining node, and wait for nodes to return or for room. */
  packsWaiting: number;
  bytesPerSecond: number;
  /** Unknown until some work has been done. */
  secondsLeft?: number | undefined;
}

export interface AlwaysStatus {
  /** Whether all of them take writes now, and how many failures such a write would survive. */
  writable: boolean;
  writeMargin: number;
  /** Further failures that all their data survives now. -1 if some of it cannot be read. */
  tolerates: number;
  /** The bytes that the always-on machines alone do not hold with the policy's margin yet. */
  bytesLeft: number;
}

export interface ClusterStatus {
  verdict: Verdict;
  /** `unavailable`: some data cannot be read, or there is no quorum. */
  health: 'healthy' | 'degraded' | 'unavailable';
  writable: boolean;
  leader: string | null;
  /** Further failures that every pack survives now. */
  tolerates: number;
  /** Whether all data survives the outage of any one zone. Unknown without zones. */
  survivesZoneOutage?: boolean | undefined;
  /** The size of all files. */
  logicalBytes: number;
  /** The size of all shards: parity, old versions and removed files included. */
  storedBytes: number;
  /** About how much more fits, after parity. */
  availableBytes: number;
  packs: { total: number; degraded: number; unavailable: number };
  /** Packs by the further failures that they survive, ascending. -1 stands for unreadable. */
  margins: { tolerates: number; packs: number }[];
  /** Of the unavailable packs, those that no machine that is off would bring back. */
  lostPacks: number;
  /** How many present files of all users cannot be read, up to `MAX_COUNTED_FILES`. */
  unreadableFiles: number;
  /** The count has stopped at its bound, so there may be more. */
  unreadableFilesCapped: boolean;
  /** Shards have gone since the packs of a large catalog were last counted. `tolerates` assumes the worst. */
  recounting: boolean;
  /**
   * The machines that are needed for a quorum, to read all files and to write. Each is set only while switching
   * machines on would help.
   */
  needed: { quorum?: Needed | undefined; files?: Needed | undefined; writes?: Needed | undefined };
  /** Shards by state. `creating` and `surplus` ones are on disks but not in the catalog: not yet, or no longer. */
  shards: { creating: number; alive: number; offline: number; invalid: number; surplus: number };
  repair: RepairStatus;
  /** Files in the packs that have lost the most, worst first. -1 stands for unreadable. */
  filesAtRisk: { path: string; tolerates: number }[];
  /**
   * The setting, and the code that a write gets now. k is 0 while there are too few nodes. `margin` is the part of m
   * that a write must have. Nodes of release 0.1 leave it out, since there it is all of m.
   */
  code: { setting: string; k: number; m: number; margin?: number | undefined };
  /** The agreed level, and the nodes that keep it below the newest that others speak. */
  protocol: { level: number; waitsFor: string[] };
  nodes: NodeStatus[];
  /** What needs attention, in sentences. */
  warnings: string[];
  /** What a write needs. Nodes of release 0.1 leave this and the following out. */
  writeNeeds?: WriteNeed[] | undefined;
  /** Packs that are lost for good, and that only old versions and removed files use. `packs` leaves them out. */
  lostOldPacks?: number | undefined;
  /** Packs that a draining node cannot give away. */
  strandedPacks?: number | undefined;
  /** Packs have been unavailable since a recovery from a catalog that was older than their shards. */
  outdatedRecovery?: boolean | undefined;
  /** Members hold different histories, or have yet to bring over the files of one that has lost. */
  forked?: boolean | undefined;
  /** The members whose catalogs differ, while too few are on to tell which is right. */
  disputedCatalogs?: string[] | undefined;
  /** The caller may be able to read more files at risk than `filesAtRisk` lists. */
  filesAtRiskCapped?: boolean | undefined;
  /** The bad shards of `lostOldPacks` on nodes that are up. `shards` leaves them out. */
  lostOldShards?: number | undefined;
  /** The present files of all users. */
  files?: FileCounts | undefined;
  /** The state of the folders with the policy `always`, if there are any. */
  always?: AlwaysStatus | undefined;
  /** Whether it is now within `availability.hours`. Unknown until they are set or learnt. */
  inOpenHours?: boolean | undefined;
}

/** What a change would bring about, worked out before it is made. */
export interface Preview {
  /** How many failures data survives, before and after. */
  formerM: number;
  m: number;
  stopsWrites: boolean;
  /** What would be worse afterwards, in sentences. */
  warnings: string[];
  /** What else would happen. */
  notes: string[];
}

export const sentences = c.list(c.text(32_768), 64);

export const previewCodec: c.Codec<Preview> = c.struct({
  formerM: c.uint,
  m: c.uint,
  stopsWrites: c.bool,
  warnings: sentences,
  notes: sentences,
});

const name = c.text(256);
export const neededCodec = c.optional(c.struct({ count: c.uint, of: c.list(name, MAX_NODES) }));
export const fileCountsCodec: c.Codec<FileCounts> = c.struct({
  total: c.uint,
  unreadable: c.uint,
  isEstimate: c.optional(c.bool),
});
const writeNeed = c.struct({
  kind: c.oneOf('shards', 'catalog', 'votes', 'room'),
  count: c.uint,
  up: c.uint,
  enrolled: c.uint,
});
const share = c.mapped(
  c.uintUpTo(1000),
  (value: number) => Math.round(1000 * Math.min(1, Math.max(0, value || 0))),
  (thousandths) => thousandths / 1000,
);
const load = c.struct({ cpu: share, memory: share });

/** What a node measures of itself. The counters run from its start. */
export const telemetryCodec = c.struct({
  version: label,
  load,
  sentBytes: c.uint,
  receivedBytes: c.uint,
  /** The bytes of shards that were read and written for clients, and not for repair. */
  readBytes: c.uint,
  writtenBytes: c.uint,
  disk: c.optional(diskFaultCodec),
  /** Shards are gone that the catalog still counts as intact. */
  isMissingShards: c.optional(c.bool),
  /** The node may have lost a vote from its log, so its own vote does not count by itself. */
  hasForgotten: c.optional(c.bool),
  /** The node's catalog was damaged, and it has no sound one yet. */
  isRebuilding: c.optional(c.bool),
  /** The node has set aside a catalog of another history, and has yet to merge what only that one holds. */
  isMerging: c.optional(c.bool),
  /** The node hears from a member with another history. */
  seesFork: c.optional(c.bool),
  /** The node's catalog differs from another member's, and too few are on to tell which is right. */
  isDisputed: c.optional(c.bool),
});
export type Telemetry = c.Infer<typeof telemetryCodec>;

export const statusCodec: c.Codec<ClusterStatus> = c.struct({
  health: c.oneOf('healthy', 'degraded', 'unavailable'),
  writable: c.bool,
  leader: c.mapped(
    c.optional(name),
    (leader: string | null) => leader ?? undefined,
    (leader) => leader ?? null,
  ),
  tolerates: c.uint,
  survivesZoneOutage: c.optional(c.bool),
  logicalBytes: c.uint,
  storedBytes: c.uint,
  availableBytes: c.uint,
  packs: c.struct({ total: c.uint, degraded: c.uint, unavailable: c.uint }),
  shards: c.struct({
    creating: c.uint,
    alive: c.uint,
    offline: c.uint,
    invalid: c.uint,
    surplus: c.uint,
  }),
  repair: c.struct({
    packsLeft: c.uint,
    bytesLeft: c.uint,
    packsWaiting: c.uint,
    bytesPerSecond: c.uint,
    secondsLeft: c.optional(c.uint),
  }),
  filesAtRisk: c.list(c.struct({ path: c.text(32_768), tolerates: c.int }), 1000),
  code: c.struct({ setting: settingValue, k: c.uint, m: c.uint, margin: c.optional(c.uint) }),
  nodes: c.list(
    c.struct({
      name,
      state: c.oneOf('up', 'down'),
      role: c.oneOf('leader', 'voter', 'learner', 'storage'),
      capacityBytes: c.uint,
      usedBytes: c.uint,
      zone: label,
      storedBytes: c.uint,
      draining: c.bool,
      saidGoodbye: c.bool,
      address: c.optional(name),
      offload: c.optional(name),
      multicast: c.optional(c.bool),
      ignoredDatagrams: c.optional(c.uint),
      scrub: c.optional(c.struct({ number: c.uint, found: c.uint })),
      collected: c.optional(c.uint),
      http: c.optional(name),
      version: c.optional(label),
      lastSeenMs: c.optional(c.uint),
      load: c.optional(load),
      sentBytes: c.optional(c.uint),
      receivedBytes: c.optional(c.uint),
      protocol: protocolRange,
      full: c.optional(c.bool),
      disk: c.optional(diskFaultCodec),
      replacedBy: c.optional(name),
      alwaysOn: c.optional(c.oneOf('marked', 'learnt')),
    }),
    MAX_NODES,
  ),
  warnings: sentences,
  verdict: c.struct({
    level: c.oneOf('safe', 'warning', 'danger'),
    headline: c.text(4096),
    advice: c.text(4096),
  }),
  margins: c.list(c.struct({ tolerates: c.int, packs: c.uint }), MAX_SHARDS + 1),
  lostPacks: c.uint,
  unreadableFiles: c.uint,
  unreadableFilesCapped: c.bool,
  recounting: c.bool,
  needed: c.struct({ quorum: neededCodec, files: neededCodec, writes: neededCodec }),
  protocol: c.struct({ level: c.uint, waitsFor: c.list(name, MAX_NODES) }),
  writeNeeds: c.optional(c.list(writeNeed, 16)),
  lostOldPacks: c.optional(c.uint),
  strandedPacks: c.optional(c.uint),
  outdatedRecovery: c.optional(c.bool),
  forked: c.optional(c.bool),
  disputedCatalogs: c.optional(c.list(name, MAX_NODES)),
  filesAtRiskCapped: c.optional(c.bool),
  lostOldShards: c.optional(c.uint),
  files: c.optional(fileCountsCodec),
  always: c.optional(
    c.struct({ writable: c.bool, writeMargin: c.uint, tolerates: c.int, bytesLeft: c.uint }),
  ),
  inOpenHours: c.optional(c.bool),
});
