/**
 * One pass over all packs in the catalog. It counts their health for the status, and asks repair-policy.ts about each
 * pack to build the repair queue.
 *
 * A scan changes nothing. It yields between pages, so the cluster may have changed by its end: the scheduler plans each
 * pack again before it acts, and the status allows for `failuresSince`.
 */
import { throwIfAborted } from '../../base/abort.js';
import { countEach } from '../../base/iteration.js';
import { NumberSet } from '../../base/number-set.js';
import type { PackFacts } from '../../catalog/data/packs.js';
import { takesShards } from '../../protocol/disk.js';
import { MAX_COUNTED_FILES } from '../../protocol/status.js';
import type { ClusterView } from '../log/cluster-view.js';
import { Shortfall } from '../../base/shortfall.js';
import { layoutBasisOf, rankingOf } from '../placement/cluster-layout.js';
import type { Runtime } from '../runtime.js';
import { type RepairNode, RepairPolicy, type ShardTarget } from './repair-policy.js';
import { CHURN_WINDOW_MS } from './repair-waits.js';

/** The most packs, and about the most shards, that are scanned in one turn of the event loop. */
const PAGE_PACKS = 500;
const PAGE_SHARDS = 15_000;
/** The length of the repair queue. A later scan finds the rest. */
const MAX_QUEUED = 20_000;
/** How many of the worst packs are kept, for the status to find the files at risk in. */
const MAX_WORST = 1000;

export interface ScanParts extends ClusterView, Runtime {}

export interface RankedPack {
  number: number;
  margin: number;
}

/** `margin` is infinite for a pack that has its full margin. `fileBytes` is the size of the largest file in it. */
export interface QueuedPack extends RankedPack {
  fileBytes: number;
}

/** The cluster as it was when a scan began. `failuresSince` compares it with the present. */
interface ScanBasis {
  up: Set<number>;
  /** The nodes that had lost shard files, and had not counted them yet. */
  missing: Set<number>;
  /** The number of invalid shards, by node. */
  invalid: Map<number, number>;
}

/** The findings of one scan. Packs that count in `lostOldPacks` are left out of all other counts. */
export class HealthScan {
  readonly packs = { total: 0, degraded: 0, unavailable: 0 };
  readonly shards = { alive: 0, offline: 0, invalid: 0 };
  /** The lowest margin of any pack, if the nodes in `basis.missing` have lost everything. Undefined with no packs. */
  margin: number | undefined;
  /** Degraded or unreadable packs, worst first. */
  readonly worst: RankedPack[] = [];
  /** The absent nodes that hold shards of unreadable packs. */
  readonly missedNodes = new Set<number>();
  /** How many packs have each margin, with -1 for all that are unreadable. */
  readonly margins = new Map<number, number>();
  /** The numbers of the unreadable packs, and the first of them as a list. */
  readonly unreadable = new NumberSet();
  readonly firstUnreadable: number[] = [];
  /** Switching on any `count` of these nodes makes all packs readable, except the `lostPacks`. */
  neededNodes: { count: number; of: number[] } | undefined;
  /** Packs that would stay unreadable with every enrolled node up. */
  lostPacks = 0;
  /** Lost packs that only old versions and removed files use. */
  lostOldPacks = 0;
  /** The invalid shards of those packs on nodes that are up. Every scrub finds them again. */
  lostOldShards = 0;
  /** Packs with more than m shards in one zone. */
  exposedPacks = 0;
  /** Packs that the outage of one zone would make unreadable, given the shards that are usable now. */
  zoneBoundPacks = 0;
  /** Packs with a shard on a draining node, which repair can move nowhere. */
  strandedPacks = 0;
  /** The packs that the policy has a plan for, in the order of repair. The scheduler removes those that it takes up. */
  readonly queue: QueuedPack[] = [];
  /** How many packs have a plan, queued or not, and how many bytes their repair reads. */
  packsLeft = 0;
  bytesLeft = 0;
  /** Packs that lack some of their margin or are stranded, and for which the policy has no plan yet. */
  packsWaiting = 0;
  /** Packs with less parity than the margin of their policy. */
  packsBelowPolicy = 0;
  /** Of the packs with the policy `always`: their lowest margin, and the bytes that lack a night's margin. */
  readonly always = { margin: Infinity, bytesLeft: 0 };

  constructor(
    readonly basis: ScanBasis,
    readonly keepsZones: boolean,
  ) {}
}

/** The repair policy for the cluster as it is now. Nodes for which `isReliable` is false are given no shards. */
export function policyNow(
  parts: ScanParts,
  isReliable: (node: number) => boolean = () => true,
): RepairPolicy {
  const { catalog, presence, time, random } = parts;
  const stored = catalog.packs.storedBytesByNode();
  const machines = catalog.nodes.all().map((node): RepairNode => {
    const { id, zone, standing, saidGoodbye, absentSinceMs } = node;
    const disk = presence.diskOf(id);
    const { capacityBytes, usedBytes } = presence.spaceOf(node, stored);
    return {
      id,
      zone,
      // A member that a storage-only node has replaced stays active, and must still give its shards away.
      standing: node.replacement ? 'draining' : standing,
      saidGoodbye,
      capacityBytes,
      isUp: standing !== 'removed' && presence.isUp(id),
      // The catalog knows of absences under earlier leaders too, though by clocks that may be wrong.
      absentMs: Math.max(presence.absentMs(id), time.nowMs() - (absentSinceMs ?? Infinity)),
      isReliable: isReliable(id) && takesShards(disk) && disk?.kind !== 'slow',
      freeBytes: capacityBytes - usedBytes,
    };
  });
  return new RepairPolicy({
    machines,
    basis: layoutBasisOf(catalog),
    ranking: rankingOf(catalog),
    repairAfterMs: catalog.settings.durationMs('repair.after'),
    ledMs: presence.ledMs,
    stableMs: presence.stableMs,
    recentChanges: presence.changedWithin(CHURN_WINDOW_MS),
    random,
  });
}

/** The copies of missing shards that nodes have offered in their reports, by pack id in hex. */
export function offersNow({ presence }: ClusterView): Map<string, ShardTarget[]> {
  const offers = new Map<string, ShardTarget[]>();
  for (const { id: node } of presence.upNodes()) {
    for (const { pack, index } of presence.reportOf(node)?.offered ?? []) {
      const id = pack.toString('hex');
      offers.set(id, [...(offers.get(id) ?? []), { index, node }]);
    }
  }
  return offers;
}

export async function scanHealth(parts: ScanParts, policy = policyNow(parts)): Promise<HealthScan> {
  const { catalog, clock, presence, signal } = parts;
  const offers = offersNow(parts);
  const up = new Set(presence.upNodes().map(({ id }) => id));
  const missing = new Set([...up].filter((id) => presence.isMissingShards(id)));
  const standings = new Map(catalog.nodes.all().map(({ id, standing }) => [id, standing]));
  const zones = new Map(
    presence.upNodes().flatMap(({ id, zone }) => (zone === '' ? [] : [[id, zone]])),
  );
  const shortfall = new Shortfall((id) => catalog.nodes.get(id)?.replacement);
  const invalid = catalog.packs.invalidShardsByNode();
  const healthScan = new HealthScan({ up, missing, invalid }, policy.layoutOf().keepsZones);

  function noteUnreadable({ number, shards }: PackFacts, lacking: number, hasCopy: boolean): void {
    const { unreadable, firstUnreadable } = healthScan;
    unreadable.add(number);
    if (firstUnreadable.length < MAX_COUNTED_FILES) firstUnreadable.push(number);
    for (const { node } of shards) if (!up.has(node)) healthScan.missedNodes.add(node);
    const absent = shards.flatMap(({ node, isInvalid }) =>
      isInvalid || up.has(node) || standings.get(node) === 'removed' ? [] : node,
    );
    if (absent.length >= lacking) shortfall.add(absent, lacking);
    else if (!hasCopy) healthScan.lostPacks++;
  }

  function countAlways({ assignment, shards, k, bytes }: PackFacts, margin: number): void {
    const { always } = healthScan;
    const { alwaysOn: { ids } = {}, minMargin } = policy.layoutOf(assignment?.policy);
    const wanted = Math.max(k, Math.min(k + minMargin, ids?.size ?? 0));
    always.margin = Math.min(always.margin, margin);
    if (shards.filter(({ node, isInvalid }) => !isInvalid && ids?.has(node)).length < wanted)
      always.bytesLeft += bytes;
  }

  function count(pack: PackFacts): void {
    const { number } = pack;
    const margin = policy.marginOf(pack);
    const isShort = margin < policy.fullMarginOf(pack);
    const repair = policy.plan(pack, offers.get(pack.id.toString('hex')));
    // An unreadable pack has a plan only if a node has offered a copy of one of its shards.
    const isLost = margin < 0 && !repair && catalog.packs.isLost(pack.id);
    // An admin accepts a loss by removing or replacing the files, after which the pack no longer counts.
    if (isLost && catalog.tree.pathsUsing(number, 1).length === 0) {
      healthScan.lostOldPacks++;
      healthScan.lostOldShards += pack.shards.filter(
        ({ node, isInvalid }) => isInvalid && up.has(node),
      ).length;
      return;
    }
    healthScan.packs.total++;
    const doubted = pack.shards.filter(({ node, isInvalid }) => !isInvalid && missing.has(node));
    healthScan.margin = Math.min(margin - doubted.length, healthScan.margin ?? Infinity);
    healthScan.packsBelowPolicy += Number(pack.m < (pack.assignment?.policy.margin ?? 0));
    healthScan.exposedPacks += Number(policy.isExposed(pack));
    healthScan.zoneBoundPacks += Number(zones.size > 0 && mostInOneZone(pack, zones) > margin);
    const mustMove = pack.shards.some(({ node }) => standings.get(node) === 'draining');
    const isStranded = !repair && mustMove;
    healthScan.strandedPacks += Number(isStranded);
    healthScan.packsWaiting += Number(!repair && !isLost && (isShort || isStranded));
    for (const { node, isInvalid } of pack.shards)
      healthScan.shards[isInvalid ? 'invalid' : up.has(node) ? 'alive' : 'offline']++;
    const step = Math.max(-1, margin);
    healthScan.margins.set(step, (healthScan.margins.get(step) ?? 0) + 1);
    if (margin < 0) noteUnreadable(pack, -margin, repair !== undefined);
    if (pack.assignment?.policy.available === 'always') countAlways(pack, margin - doubted.length);
    if (isShort) {
      healthScan.packs[margin < 0 ? 'unavailable' : 'degraded']++;
      pushBounded(healthScan.worst, { number, margin }, MAX_WORST, byMargin);
    }
    if (!repair) return;
    healthScan.packsLeft++;
    healthScan.bytesLeft += policy.costOf(pack, repair);
    const isUrgent = isShort || margin < policy.layoutOf(pack.assignment?.policy).margin;
    const fileBytes = catalog.contents.atEndsOf(number)[0]?.end ?? 0;
    const queued = { number, margin: isUrgent ? margin : Infinity, fileBytes };
    pushBounded(healthScan.queue, queued, MAX_QUEUED, byMarginAndSize);
  }

  const { maxK, m } = policy.layoutOf().ideal;
  const pagePacks = Math.min(PAGE_PACKS, Math.ceil(PAGE_SHARDS / (maxK + m)));
  for (let first = 0; ;) {
    const page = catalog.packs.facts(first, pagePacks);
    // The policy does not know nodes that joined during the scan, so their packs wait for the next one.
    for (const pack of page) if (pack.shards.every(({ node }) => standings.has(node))) count(pack);
    const last = page[pagePacks - 1];
    if (!last) break;
    first = last.number + 1;
    await new Promise<void>((resolve) => clock.soon(resolve));
    throwIfAborted(signal);
  }
  healthScan.worst.sort(byMargin).splice(MAX_WORST);
  healthScan.queue.sort(byMarginAndSize).splice(MAX_QUEUED);
  healthScan.neededNodes = shortfall.remedy();
  return healthScan;
}

/** The most valid shards that a pack has in one zone. `zones` has the nodes that are up and have a zone. */
function mostInOneZone({ shards }: PackFacts, zones: Map<number, string>): number {
  const used = shards.flatMap(({ node, isInvalid }) => (isInvalid ? [] : (zones.get(node) ?? [])));
  return Math.max(0, ...countEach(used).values());
}

/** How many nodes with shards have gone down, been removed, or lost some of them since the scan began. */
export function failuresSince({ catalog, presence }: ClusterView, { basis }: HealthScan): number {
  const stored = catalog.packs.storedBytesByNode();
  const invalid = catalog.packs.invalidShardsByNode();
  return catalog.nodes.all().filter(({ id, standing }) => {
    if (!basis.up.has(id) || basis.missing.has(id) || !stored.get(id)) return false;
    const hasGone = standing === 'removed' || !presence.isUp(id);
    return (
      hasGone ||
      presence.isMissingShards(id) ||
      (invalid.get(id) ?? 0) > (basis.invalid.get(id) ?? 0)
    );
  }).length;
}

function byMargin(a: RankedPack, b: RankedPack): number {
  return a.margin === b.margin ? 0 : a.margin - b.margin;
}

/** A large file gains the most from being in one group, and gains it only once all its packs are there. */
function byMarginAndSize(a: QueuedPack, b: QueuedPack): number {
  return byMargin(a, b) || b.fileBytes - a.fileBytes;
}

function pushBounded<T>(list: T[], item: T, most: number, order: (a: T, b: T) => number): void {
  if (list.push(item) >= 2 * most) list.sort(order).splice(most);
}
