/**
 * One pass over all packs in the catalog. It counts their health for the status, and asks repair-policy.ts about each
 * pack to build the repair queue.
 *
 * A scan changes nothing. It yields between pages, so the cluster may have changed by its end: the scheduler plans each
 * pack again before it acts, and the status allows for `failuresSince`.
 */
import { throwIfAborted } from '../../base/abort.js';
import type { PackFacts } from '../../catalog/data/packs.js';
import { takesShards } from '../../protocol/disk.js';
import { MAX_COUNTED_FILES } from '../../protocol/status.js';
import type { ClusterView } from '../log/cluster-view.js';
import { Shortfall } from '../../base/shortfall.js';
import type { Runtime } from '../runtime.js';
import { countEach } from './placement.js';
import {
  CHURN_WINDOW_MS,
  type RepairNode,
  type RepairPlan,
  RepairPolicy,
  type ShardTarget,
} from './repair-policy.js';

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
  /** The numbers of the first unreadable packs. */
  readonly unreadable: number[] = [];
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
  /** The packs that the policy has a plan for, lowest margin first. The scheduler removes those that it takes up. */
  readonly queue: RankedPack[] = [];
  /** How many packs have a plan, queued or not, and how many bytes their repair reads. */
  packsLeft = 0;
  bytesLeft = 0;
  /** Packs that lack a shard or are stranded, and for which the policy has no plan yet. */
  packsWaiting = 0;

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
      storedBytes: stored.get(id) ?? 0,
      freeBytes: capacityBytes - usedBytes,
    };
  });
  return new RepairPolicy({
    machines,
    code: catalog.codePolicy(),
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
  const healthScan = new HealthScan({ up, missing, invalid }, policy.keepsZones);

  function noteUnreadable({ number, shards }: PackFacts, lacking: number, hasCopy: boolean): void {
    if (healthScan.unreadable.length < MAX_COUNTED_FILES) healthScan.unreadable.push(number);
    for (const { node } of shards) if (!up.has(node)) healthScan.missedNodes.add(node);
    const absent = shards.flatMap(({ node, isInvalid }) =>
      isInvalid || up.has(node) || standings.get(node) === 'removed' ? [] : node,
    );
    if (absent.length >= lacking) shortfall.add(absent, lacking);
    else if (!hasCopy) healthScan.lostPacks++;
  }

  function count(pack: PackFacts): void {
    const { number } = pack;
    const margin = policy.marginOf(pack);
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
    healthScan.exposedPacks += Number(policy.isExposed(pack));
    healthScan.zoneBoundPacks += Number(zones.size > 0 && mostInOneZone(pack, zones) > margin);
    const mustMove = pack.shards.some(({ node }) => standings.get(node) === 'draining');
    const isStranded = !repair && mustMove;
    healthScan.strandedPacks += Number(isStranded);
    healthScan.packsWaiting += Number(!repair && !isLost && (margin < pack.m || isStranded));
    for (const { node, isInvalid } of pack.shards)
      healthScan.shards[isInvalid ? 'invalid' : up.has(node) ? 'alive' : 'offline']++;
    const step = Math.max(-1, margin);
    healthScan.margins.set(step, (healthScan.margins.get(step) ?? 0) + 1);
    if (margin < 0) noteUnreadable(pack, -margin, repair !== undefined);
    if (margin < pack.m) {
      healthScan.packs[margin < 0 ? 'unavailable' : 'degraded']++;
      pushBounded(healthScan.worst, { number, margin }, MAX_WORST);
    }
    if (!repair) return;
    healthScan.packsLeft++;
    healthScan.bytesLeft += costOf(pack, repair, margin);
    pushBounded(healthScan.queue, { number, margin }, MAX_QUEUED);
  }

  const { maxK, m } = catalog.codePolicy();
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
  keepWorst(healthScan.worst, MAX_WORST);
  keepWorst(healthScan.queue, MAX_QUEUED);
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

/** The bytes that a repair reads: k shards to rebuild or recode, and otherwise only the shards that move. */
export function costOf(pack: PackFacts, { code, targets }: RepairPlan, margin: number): number {
  return code || margin < pack.m ? pack.k * pack.shardBytes : targets.length * pack.shardBytes;
}

function pushBounded(list: RankedPack[], item: RankedPack, most: number): void {
  if (list.push(item) >= 2 * most) keepWorst(list, most);
}

function keepWorst(list: RankedPack[], most: number): void {
  list.sort((a, b) => a.margin - b.margin).splice(most);
}
