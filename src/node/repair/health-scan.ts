/** One walk over all packs: how they are, and what is to be done. */
import { throwIfAborted } from '../../base/abort.js';
import type { PackFacts } from '../../catalog/data/packs.js';
import { takesShards } from '../../protocol/disk.js';
import { type ClusterStatus, MAX_COUNTED_FILES } from '../../protocol/status.js';
import type { ClusterView } from '../log/cluster-view.js';
import { Shortfall } from '../peers/shortfall.js';
import type { Runtime } from '../runtime.js';
import {
  CHURN_WINDOW_MS,
  type RepairNode,
  type RepairPlan,
  RepairPolicy,
  type ShardTarget,
} from './repair-policy.js';

/** Between two turns of the event loop. */
const PAGE_PACKS = 500;
const PAGE_SHARDS = 15_000;
/** The next census finds the rest. */
const MAX_QUEUED = 20_000;
const WORST_KEPT = 1000;

export interface ScanParts extends ClusterView, Runtime {}

export interface Ranked {
  number: number;
  margin: number;
}

export interface HealthScan {
  packs: ClusterStatus['packs'];
  shards: { alive: number; offline: number; invalid: number };
  /** The least of any pack, if the nodes that are missing shards have none left. Undefined with no packs. */
  margin: number | undefined;
  /** Degraded or unreadable packs, worst first. */
  worst: Ranked[];
  /** The absent nodes that unreadable packs are on. */
  missedNodes: Set<number>;
  /** How many packs have each margin, with -1 for all that are unreadable. */
  margins: Map<number, number>;
  /** The numbers of the first unreadable packs. */
  unreadable: number[];
  /** Any `count` of these make all packs readable, but for the `lostPacks`. */
  neededNodes: { count: number; of: number[] } | undefined;
  lostPacks: number;
  /** What it began with: the nodes that were up, those that had not counted their lost shards yet, and how many invalid shards each node had. */
  basis: { up: Set<number>; missing: Set<number>; invalid: Map<number, number> };
  /** Lost, and used by no present file. */
  lostOldPacks: number;
  /** The invalid shards of those, on nodes that are up. Every scrub finds them again. */
  lostOldShards: number;
  exposedPacks: number;
  /** Packs that the outage of one zone would make unreadable, with the shards that are usable now. */
  zoneBoundPacks: number;
  /** Packs with a shard on a draining node, which repair can move nowhere. */
  strandedPacks: number;
  keepsZones: boolean;
  /** Packs with a remedy, most endangered first. */
  queue: Ranked[];
  packsLeft: number;
  bytesLeft: number;
  packsWaiting: number;
}

/** `isReliable` is false for nodes that are not to be given shards. */
export function policyNow(parts: ScanParts, isReliable: (node: number) => boolean): RepairPolicy {
  const { catalog, presence, time, random } = parts;
  const stored = catalog.packs.storedBytesByNode();
  const machines = catalog.nodes.all().map((node): RepairNode => {
    const { id, zone, standing, saidGoodbye, absentSinceMs } = node;
    const disk = presence.diskOf(id);
    const { capacityBytes, usedBytes } = parts.presence.spaceOf(node, stored);
    return {
      id,
      zone,
      standing,
      saidGoodbye,
      capacityBytes,
      isUp: standing !== 'removed' && presence.isUp(id),
      // The log has it from earlier leaders too, but by clocks that may be wrong.
      absentMs: Math.max(presence.absentMs(id), time.nowMs() - (absentSinceMs ?? Infinity)),
      isReliable: isReliable(id) && takesShards(disk) && disk?.kind !== 'slow',
      storedBytes: stored.get(id) ?? 0,
      freeBytes: capacityBytes - usedBytes,
    };
  });
  const repairAfterMs = catalog.settings.durationMs('repair.after');
  return new RepairPolicy({
    machines,
    code: catalog.codePolicy(),
    repairAfterMs,
    ledMs: presence.ledMs,
    stableMs: presence.stableMs,
    recentChanges: presence.changedWithin(CHURN_WINDOW_MS),
    random,
  });
}

/** By pack id in hex. */
export function offersNow({ presence }: ClusterView): Map<string, ShardTarget[]> {
  const offers = new Map<string, ShardTarget[]>();
  for (const { id: node } of presence.upNodes()) {
    for (const { pack, index } of presence.reportOf(node)?.offered ?? [])
      offers.set(pack.toString('hex'), [
        ...(offers.get(pack.toString('hex')) ?? []),
        { index, node },
      ]);
  }
  return offers;
}

export async function scanHealth(parts: ScanParts, policy: RepairPolicy): Promise<HealthScan> {
  const { catalog, clock, presence, signal } = parts;
  const offers = offersNow(parts);
  const up = new Set(presence.upNodes().map(({ id }) => id));
  const missing = new Set([...up].filter((id) => presence.isMissingShards(id)));
  const known = new Set(catalog.nodes.all().map(({ id }) => id));
  const enrolled = new Set(catalog.nodes.enrolled().map(({ id }) => id));
  const draining = new Set(
    catalog.nodes.enrolled().flatMap(({ id, standing }) => (standing === 'draining' ? id : [])),
  );
  const zones = new Map(
    presence.upNodes().flatMap(({ id, zone }) => (zone === '' ? [] : [[id, zone]])),
  );
  const shortfall = new Shortfall();
  const healthScan: HealthScan = {
    packs: { total: 0, degraded: 0, unavailable: 0 },
    shards: { alive: 0, offline: 0, invalid: 0 },
    margin: undefined,
    worst: [],
    missedNodes: new Set(),
    margins: new Map(),
    unreadable: [],
    neededNodes: undefined,
    lostPacks: 0,
    basis: { up, missing, invalid: catalog.packs.invalidShardsByNode() },
    lostOldPacks: 0,
    lostOldShards: 0,
    exposedPacks: 0,
    zoneBoundPacks: 0,
    strandedPacks: 0,
    keepsZones: policy.keepsZones,
    queue: [],
    packsLeft: 0,
    bytesLeft: 0,
    packsWaiting: 0,
  };

  function countUnreadable({ number, shards }: PackFacts, lacking: number, hasCopy: boolean): void {
    if (healthScan.unreadable.length < MAX_COUNTED_FILES) healthScan.unreadable.push(number);
    for (const { node } of shards) if (!up.has(node)) healthScan.missedNodes.add(node);
    const absent = shards.flatMap(({ node, isInvalid }) =>
      isInvalid || up.has(node) || !enrolled.has(node) ? [] : node,
    );
    if (absent.length >= lacking) shortfall.add(absent, lacking);
    else if (!hasCopy) healthScan.lostPacks++;
  }

  function count(pack: PackFacts): void {
    const { number } = pack;
    const margin = policy.marginOf(pack);
    const repair = policy.plan(pack, offers.get(pack.id.toString('hex')));
    // The remedy for an unreadable pack is a copy of a shard that a node has offered.
    const isLost = margin < 0 && !repair && catalog.packs.isLost(pack.id);
    // Removing or replacing the files is how an admin accepts a loss.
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
    const isStranded = !repair && pack.shards.some(({ node }) => draining.has(node));
    healthScan.strandedPacks += Number(isStranded);
    healthScan.packsWaiting += Number(!repair && !isLost && (margin < pack.m || isStranded));
    for (const { node, isInvalid } of pack.shards)
      healthScan.shards[isInvalid ? 'invalid' : up.has(node) ? 'alive' : 'offline']++;
    const step = Math.max(-1, margin);
    healthScan.margins.set(step, (healthScan.margins.get(step) ?? 0) + 1);
    if (margin < 0) countUnreadable(pack, -margin, repair !== undefined);
    if (margin < pack.m) {
      healthScan.packs[margin < 0 ? 'unavailable' : 'degraded']++;
      keep(healthScan.worst, { number, margin }, WORST_KEPT);
    }
    if (!repair) return;
    healthScan.packsLeft++;
    healthScan.bytesLeft += costOf(pack, repair, margin);
    keep(healthScan.queue, { number, margin }, MAX_QUEUED);
  }

  const { maxK, m } = catalog.codePolicy();
  const pagePacks = Math.min(PAGE_PACKS, Math.ceil(PAGE_SHARDS / (maxK + m)));
  for (let first = 0; ;) {
    const page = catalog.packs.facts(first, pagePacks);
    // A node that has joined since this began is not in the policy's picture.
    for (const pack of page) if (pack.shards.every(({ node }) => known.has(node))) count(pack);
    const last = page[pagePacks - 1];
    if (!last) break;
    first = last.number + 1;
    await new Promise<void>((resolve) => clock.soon(resolve));
    throwIfAborted(signal);
  }
  trim(healthScan.worst, WORST_KEPT);
  trim(healthScan.queue, MAX_QUEUED);
  healthScan.neededNodes = shortfall.remedy();
  return healthScan;
}

/** Counts valid shards. `zones` has the nodes that are up and have a zone. */
function mostInOneZone({ shards }: PackFacts, zones: Map<number, string>): number {
  const counts = new Map<string, number>();
  for (const { node, isInvalid } of shards) {
    const zone = zones.get(node);
    if (zone !== undefined && !isInvalid) counts.set(zone, (counts.get(zone) ?? 0) + 1);
  }
  return Math.max(0, ...counts.values());
}

/** How many nodes have gone with shards, or found some damaged, since a census began. */
export function failuresSince({ catalog, presence }: ClusterView, { basis }: HealthScan): number {
  const stored = catalog.packs.storedBytesByNode();
  const invalid = catalog.packs.invalidShardsByNode();
  return catalog.nodes.all().filter(({ id, standing }) => {
    if (!basis.up.has(id) || !stored.get(id)) return false;
    const hasGone = standing === 'removed' || !presence.isUp(id);
    if (basis.missing.has(id)) return false;
    return (
      hasGone ||
      presence.isMissingShards(id) ||
      (invalid.get(id) ?? 0) > (basis.invalid.get(id) ?? 0)
    );
  }).length;
}

/** What a remedy reads: a shard that moves is copied, and any other is made from k. */
export function costOf(pack: PackFacts, { code, targets }: RepairPlan, margin: number): number {
  return code || margin < pack.m ? pack.k * pack.shardBytes : targets.length * pack.shardBytes;
}

function keep(list: Ranked[], item: Ranked, most: number): void {
  if (list.push(item) >= 2 * most) trim(list, most);
}

function trim(list: Ranked[], most: number): void {
  list.sort((a, b) => a.margin - b.margin).splice(most);
}
