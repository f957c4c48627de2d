/**
 * Folder policies, placement groups and the report on availability, with their encodings. The interfaces are written
 * out, because the library exports them.
 */
import * as c from '../base/codec.js';
import { MAX_NODES, MAX_SHARDS } from '../base/limits.js';
import {
  AVAILABLE,
  type Available,
  MAX_POLICY_MARGIN,
  WEEK_HOURS,
} from '../base/values/availability-values.js';
import { longText } from './access-records.js';
import { settingValue } from './records.js';
import { type FileCounts, fileCountsCodec, type Needed, neededCodec, sentences } from './status.js';

/** The number of placement groups. It is part of the format, since a pack records its group. */
export const GROUP_COUNT = 1024;
/** The most folders that have a policy of their own, including those in the trash. */
export const MAX_POLICIES = 1000;

export const available = c.oneOf(...AVAILABLE);
export const policyMargin = c.uintUpTo(MAX_POLICY_MARGIN);

/** `margin` is the fewest failures that a write must survive. Unless `available` is `always`, 0 means the cluster's. */
export const storagePolicy = c.struct({ available, margin: policyMargin });
export type StoragePolicy = c.Infer<typeof storagePolicy>;
export const DEFAULT_POLICY: StoragePolicy = { available: 'open-hours', margin: 0 };

export function isSamePolicy(one: StoragePolicy, other: StoragePolicy): boolean {
  return one.available === other.available && one.margin === other.margin;
}

export const groupNumber = c.uintUpTo(GROUP_COUNT - 1);

/** Where a pack belongs. Its policy gives its code, and its group the machines. */
export const assignment = c.struct({ group: groupNumber, policy: storagePolicy });
export type Assignment = c.Infer<typeof assignment>;

const nodeIds = c.list(c.uint, MAX_NODES);
const shardCount = c.uintUpTo(MAX_SHARDS);
const width = c.struct({ k: shardCount, m: shardCount });

/** What the leader has concluded about the lab's machines. */
export const labPlan = c.struct({
  /** The machines that run with `--always-on`, and those that have been seen to stay on. */
  markedAlwaysOn: nodeIds,
  learntAlwaysOn: nodeIds,
  /** The machines that are on too seldom to be given shards, as long as there are others. */
  seldomOn: nodeIds,
  /** The code that `auto` has learnt, and the settings that it was chosen for. */
  code: c.optional(width),
  goal: c.optional(c.text(1024)),
});
export type LabPlan = c.Infer<typeof labPlan>;

/** The policy that holds for a path, and what it amounts to in this cluster. */
export interface FolderPolicy {
  path: string;
  /** The folder on which the policy is set. Undefined for the default. */
  setOn?: string | undefined;
  available: Available;
  /** The fewest failures that a write there must survive in order to be acknowledged. */
  margin: number;
  /** The code of its data while all machines are on. */
  code: { k: number; m: number };
  /** The present files at and below the path. */
  files: number;
  bytes: number;
  /** What the cluster lacks to keep the policy, in sentences. Undefined if it is kept. */
  lacks?: string | undefined;
}

/** What a change of policy would cost, worked out before it is made. */
export interface PolicyPreview {
  /** The policy as it would be. */
  policy: FolderPolicy;
  /** The disk space that the folder's present files take, now and afterwards. */
  formerDiskBytes: number;
  diskBytes: number;
  /** The failures that a write survives by day, and with only the always-on machines up. */
  fullMargin: number;
  nightMargin?: number | undefined;
  /** How many machines may fail at once with writes going on: now, afterwards by day, and afterwards at night. */
  formerWritesOutlast: number;
  writesOutlast: number;
  nightWritesOutlast?: number | undefined;
  /** The same in sentences. `warnings` has what would be less safe than it is now, and `notes` the rest. */
  warnings: string[];
  notes: string[];
}

/** One hour of the week, by the hours that the cluster has recorded. Shares run from 0 to 1. */
export interface HourAvailability {
  /** The hour is one of `availability.hours`. */
  isOpen: boolean;
  /** The share of the machines that were on. Undefined for an hour with no record, as when there was no leader. */
  machinesOn?: number | undefined;
  /** The share of the files, as they are placed now, that those machines could have served whole. */
  readable?: number | undefined;
}

export interface AvailabilityReport {
  path: string;
  policy: FolderPolicy;
  /** The present files at and below the path, and how many of them cannot be read whole now. */
  files: FileCounts;
  /** The machines to switch on for those. */
  needed?: Needed | undefined;
  /** `availability.target`, from 0 to 1. */
  target: number;
  /** The open hours, in the form of the setting. Undefined until they are set or learnt. */
  hours?: string | undefined;
  areHoursLearnt: boolean;
  timeZone: string;
  /** On how many days the cluster has recorded its machines. */
  recordedDays: number;
  /** The share of the files that is readable in the open hours, and in the others. Undefined with no record. */
  readableInHours?: number | undefined;
  readableOtherwise?: number | undefined;
  /** Whether the cluster's code can be expected to meet the target. Undefined until enough is recorded. */
  meetsTarget?: boolean | undefined;
  /** The 168 hours of the week, from Monday 00:00 in the cluster's time zone. */
  week: HourAvailability[];
  /** The names of the machines that stay on. */
  alwaysOn: string[];
  /** What would make more files readable, and what that costs, in sentences. */
  advice: string[];
  /** Those of `alwaysOn` that are down, if any are. */
  alwaysOnDown?: string[] | undefined;
}

const MILLION = 1_000_000;
const share = c.mapped(
  c.uintUpTo(MILLION),
  // Rounded down, so that a share below 1 never shows as all.
  (value: number) => Math.floor(MILLION * Math.min(1, Math.max(0, value)) + 1e-6),
  (millionths) => millionths / MILLION,
);

export const folderPolicyCodec: c.Codec<FolderPolicy> = c.struct({
  path: longText,
  setOn: c.optional(longText),
  available,
  margin: c.uint,
  code: width,
  files: c.uint,
  bytes: c.uint,
  lacks: c.optional(longText),
});

export const policyPreviewCodec: c.Codec<PolicyPreview> = c.struct({
  policy: folderPolicyCodec,
  formerDiskBytes: c.uint,
  diskBytes: c.uint,
  fullMargin: c.uint,
  nightMargin: c.optional(c.uint),
  formerWritesOutlast: c.uint,
  writesOutlast: c.uint,
  nightWritesOutlast: c.optional(c.uint),
  warnings: sentences,
  notes: sentences,
});

export const availabilityReportCodec: c.Codec<AvailabilityReport> = c.struct({
  path: longText,
  policy: folderPolicyCodec,
  files: fileCountsCodec,
  needed: neededCodec,
  target: share,
  hours: c.optional(c.text(4096)),
  areHoursLearnt: c.bool,
  timeZone: settingValue,
  recordedDays: c.uint,
  readableInHours: c.optional(share),
  readableOtherwise: c.optional(share),
  meetsTarget: c.optional(c.bool),
  week: c.list(
    c.struct({ isOpen: c.bool, machinesOn: c.optional(share), readable: c.optional(share) }),
    WEEK_HOURS,
  ),
  alwaysOn: c.list(c.text(256), MAX_NODES),
  advice: sentences,
  alwaysOnDown: c.optional(c.list(c.text(256), MAX_NODES)),
});
