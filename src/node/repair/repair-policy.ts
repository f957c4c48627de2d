/**
 * Where repair is decided. `RepairPolicy.plan` says what one pack needs now. It takes the first of these that applies:
 *
 * 1. Take back a copy of a missing shard that a node has offered.
 * 2. Rebuild or move the shards that are due (`#isDue`): invalid ones, those on draining or removed nodes, and those
 *    whose node has been absent too long. With too few nodes to take them, recode the pack with a smaller k.
 * 3. Recode a pack whose code is not that of new packs.
 * 4. Move one shard out of a crowded zone, or to a much emptier node.
 *
 * It does no I/O, and works on its own snapshot of the nodes. A plan never puts two shards of a pack on one node.
 * health-scan.ts applies it to all packs, and repair-scheduler.ts carries the plans out. An upload restores its own
 * packs until it ends (src/client/write/restore-redundancy.ts). docs/healing.md has the rules for admins.
 */
import { present } from '../../base/errors.js';
import type { Random } from '../../base/random.js';
import type { CodePolicy } from '../../base/values/setting-values.js';
import { DAY_MS, HOUR_MS, MINUTE_MS } from '../../base/values/units.js';
import type { PackFacts } from '../../catalog/data/packs.js';
import type { Standing } from '../../protocol/records.js';
import {
  countEach,
  diskBytesOf,
  HEADROOM,
  MIN_FREE_BYTES,
  place,
  widthOn,
  zoneOf,
} from './placement.js';

/**
 * How long repair waits for an absent node, at a margin of 0, 1, and 2 or more: longer than a reboot, a night and a
 * weekend.
 */
const WAITS_MS = [15 * MINUTE_MS, 18 * HOUR_MS, 3 * DAY_MS];
/** The same for a node that shut down cleanly, or at night, when it is more likely to return. */
const WAITS_AFTER_GOODBYE_MS = [18 * HOUR_MS, 3 * DAY_MS, 7 * DAY_MS];
/** A new leader waits this long for absent nodes: it may be the first machine on in the morning. */
const NEW_LEADER_WAIT_MS = 15 * MINUTE_MS;
/** It counts as night while this share of the nodes is off. */
const NIGHT_SHARE = 0.25;
/** While this share of the nodes has come or gone within `CHURN_WINDOW_MS`, only `repair.after` ends a wait. */
const CHURN_SHARE = 0.1;
/**
 * Night and churn each take at least this many nodes, so that failures in a small cluster are not mistaken for them.
 */
const MIN_MANY_NODES = 4;
export const CHURN_WINDOW_MS = 30 * MINUTE_MS;
/** Rebalancing and recoding to a better code wait until no node has come or gone for this long. */
export const MIN_STABLE_MS = 5000;
/** The same wait for recoding while too few nodes are up for the full k. */
const LONG_STABLE_MS = HOUR_MS;
/** A shard moves only to a node that is at most this full, compared with its holder. */
const BALANCE_RATIO = 0.8;
/**
 * The share of a node's capacity that only recoding to free space may use, so that full disks always have a way out.
 */
const LAST_RESERVE = 0.01;
/**
 * The share of a node's capacity that must stay free when a pack gains parity at a reduced k. With some nodes full,
 * only the others can take shards, so k is smaller and the pack takes more space.
 */
const NARROW_RESERVE = 0.25;

export interface RepairNode {
  id: number;
  zone: string;
  standing: Standing;
  isUp: boolean;
  absentMs: number;
  saidGoodbye: boolean;
  /** The node has not failed a repair lately, and its disk is fit for new shards. */
  isReliable: boolean;
  capacityBytes: number;
  storedBytes: number;
  freeBytes: number;
}

interface RepairConditions {
  machines: RepairNode[];
  code: CodePolicy;
  repairAfterMs: number;
  /** How long the present leader has led. */
  ledMs: number;
  /** How long since a node last came or went. */
  stableMs: number;
  /** How many nodes have come or gone within `CHURN_WINDOW_MS`. */
  recentChanges: number;
  random: Random;
}

export interface ShardTarget {
  index: number;
  node: number;
}

/** With `code`, the pack is recoded and `targets` places all shards of the new one. Otherwise it places some shards. */
export interface RepairPlan {
  targets: ShardTarget[];
  code?: { k: number; m: number };
  /** A copy to read in place of the catalog's shard. */
  source?: ShardTarget;
}

export type PolicyPack = Pick<PackFacts, 'bytes' | 'k' | 'm' | 'shardBytes' | 'isOpen' | 'shards'>;

/** Each plan is counted into the nodes' space as if it were done, so that the next pack's shards go elsewhere. */
export class RepairPolicy {
  readonly #machines: Map<number, RepairNode>;
  readonly #writableNodes: RepairNode[];
  /** The k of new packs: with all nodes up, and with those that can take shards now. */
  readonly #fullK: number;
  readonly #presentK: number;
  /** The present k without the nodes that are full. */
  readonly #notFullK: number;
  readonly #minFullness: number;
  readonly #isNight: boolean;
  readonly #isChurning: boolean;
  /** Whether the zones are enough to keep each within m shards of a pack. */
  readonly keepsZones: boolean;

  constructor(private readonly conditions: RepairConditions) {
    this.#machines = new Map(conditions.machines.map((machine) => [machine.id, machine]));
    const active = conditions.machines.filter(({ standing }) => standing === 'active');
    this.#writableNodes = active.filter(({ isUp, isReliable }) => isUp && isReliable);
    const isMany = (count: number, share: number): boolean =>
      count >= Math.max(MIN_MANY_NODES, share * active.length);
    this.#isNight = isMany(active.filter(({ isUp }) => !isUp).length, NIGHT_SHARE);
    this.#isChurning = isMany(conditions.recentChanges, CHURN_SHARE);
    const full = widthOn(active, conditions.code);
    this.#fullK = full.k;
    this.keepsZones = full.keepsZones;
    this.#presentK = widthOn(this.#writableNodes, conditions.code).k;
    const notFull = this.#writableNodes.filter(
      (node) => freeBytesOn(node, HEADROOM) >= MIN_FREE_BYTES,
    );
    this.#notFullK = widthOn(notFull, conditions.code).k;
    this.#minFullness = Math.min(...this.#writableNodes.map((machine) => fullness(machine)));
  }

  /** How many further failures the pack survives. Below 0 it cannot be read. */
  marginOf({ m, shards }: PolicyPack): number {
    return m - shards.filter((shard) => !this.#isUsable(shard)).length;
  }

  /** Whether the pack has more than m shards in one zone. */
  isExposed(pack: PolicyPack): boolean {
    return this.#crowdedIndex(pack) >= 0;
  }

  /** Undefined if nothing can or need be done now. `offers` are copies of the pack's shards that nodes have found. */
  plan(pack: PolicyPack, offers: ShardTarget[] = []): RepairPlan | undefined {
    const margin = this.marginOf(pack);
    const copies = offers.filter(({ index, node }) => {
      const shard = pack.shards[index];
      return shard && !this.#isUsable(shard) && this.#machine(node).isUp;
    });
    const repair =
      this.#reinstate(pack, copies) ??
      (margin < 0
        ? this.#relocateCopy(pack, copies)
        : (this.#replace(pack, margin) ?? this.#improve(pack, margin)));
    if (repair) this.#accountFor(pack, repair);
    return repair;
  }

  /** Places the result of a compaction, whose source packs have up to m parity shards. */
  placeAnew(bytes: number, m: number): RepairPlan | undefined {
    return this.#recode({ bytes, m, isOpen: false, shards: [] }, 0);
  }

  #machine(id: number): RepairNode {
    return present(this.#machines.get(id));
  }

  #isUsable({ node, isInvalid }: PolicyPack['shards'][number]): boolean {
    return !isInvalid && this.#machine(node).isUp;
  }

  /** Takes an offered copy back into the catalog, on the node that has it. */
  #reinstate({ shards }: PolicyPack, copies: ShardTarget[]): RepairPlan | undefined {
    const copy = copies.find(
      ({ index, node }) =>
        this.#machine(node).isReliable &&
        !shards.some((other, at) => at !== index && other.node === node),
    );
    return copy && { targets: [copy] };
  }

  /** Moves an offered copy that cannot stay where it is, as when two nodes have each other's shards. */
  #relocateCopy(pack: PolicyPack, copies: ShardTarget[]): RepairPlan | undefined {
    const holders = pack.shards.map(({ node }) => this.#machine(node));
    for (const source of copies) {
      const target = this.#targetFor(pack, holders, source.index);
      if (target) return { targets: [{ index: source.index, node: target.id }], source };
    }
    return undefined;
  }

  /**
   * Where a shard is rebuilt: on its holder if that can take it, and otherwise on a spare, within the zones if
   * possible.
   */
  #targetFor(pack: PolicyPack, holders: RepairNode[], index: number): RepairNode | undefined {
    const own = present(holders[index]);
    if (this.#writableNodes.includes(own) && own.freeBytes > 0) return own;
    return (
      this.#emptiestSpare(pack, holders, index, true) ??
      this.#emptiestSpare(pack, holders, index, false)
    );
  }

  /**
   * Whether a shard must be rebuilt or moved now. The lower the pack's margin, the less it waits for an absent node.
   */
  #isDue({ node, isInvalid }: PolicyPack['shards'][number], margin: number): boolean {
    const { standing, isUp, absentMs, saidGoodbye } = this.#machine(node);
    if (isInvalid || standing !== 'active') return true;
    if (isUp) return false;
    const { repairAfterMs, ledMs } = this.conditions;
    if (ledMs < Math.min(repairAfterMs, NEW_LEADER_WAIT_MS)) return false;
    const waits = saidGoodbye || this.#isNight ? WAITS_AFTER_GOODBYE_MS : WAITS_MS;
    const waitMs = this.#isChurning ? Infinity : present(waits[Math.min(margin, waits.length - 1)]);
    return absentMs >= Math.min(repairAfterMs, waitMs);
  }

  /** Finds nodes for the shards that are due. If there are too few, it tries to recode the pack with a smaller k. */
  #replace(pack: PolicyPack, margin: number): RepairPlan | undefined {
    const due = pack.shards.flatMap((shard, index) => (this.#isDue(shard, margin) ? [index] : []));
    if (due.length === 0) return undefined;
    const holders = pack.shards.map(({ node }) => this.#machine(node));
    const targets: ShardTarget[] = [];
    for (const index of due) {
      const target = this.#targetFor(pack, holders, index);
      if (!target) continue;
      holders[index] = target;
      targets.push({ index, node: target.id });
    }
    return (
      (targets.length < due.length ? this.#recode(pack, LAST_RESERVE) : undefined) ??
      (targets.length > 0 ? { targets } : undefined)
    );
  }

  /** Recodes or rebalances a pack that needs no repair now. */
  #improve(pack: PolicyPack, margin: number): RepairPlan | undefined {
    const { stableMs, code, repairAfterMs } = this.conditions;
    if (stableMs < MIN_STABLE_MS) return undefined;
    const isFull = this.#presentK === this.#fullK;
    // When machines start one by one, a pack must not be recoded for each of them.
    const isSettled = isFull || stableMs >= Math.min(repairAfterMs, LONG_STABLE_MS);
    const hasWrongCode =
      pack.m < code.m ||
      pack.k < this.#presentK ||
      (isFull && (pack.m > code.m || pack.k > this.#fullK));
    const grows = code.m * pack.k > pack.m * this.#presentK;
    const recoded =
      isSettled && hasWrongCode ? this.#recode(pack, grows ? HEADROOM : 0) : undefined;
    if (recoded?.code?.k === this.#presentK) return recoded;
    const narrower = recoded && pack.m < code.m ? this.#recode(pack, NARROW_RESERVE) : undefined;
    if (narrower?.code?.k === this.#notFullK) return narrower;
    return margin === pack.m ? this.#moveOneShard(pack) : undefined;
  }

  /** Places the pack anew with the cluster's code, leaving the share `reserve` of each node's capacity free. */
  #recode(
    { bytes, isOpen, m, shards }: Omit<PolicyPack, 'k' | 'shardBytes'>,
    reserve: number,
  ): RepairPlan | undefined {
    const { code, random } = this.conditions;
    // A mistaken setting of m = 0 must not strip the parity from stored data.
    const mustMove = shards.some(({ node }) => this.#machine(node).standing !== 'active');
    if (code.m === 0 && m > 0 && !mustMove) return undefined;
    const candidates = this.#writableNodes.map((node) => ({
      ...node,
      freeBytes: freeBytesOn(node, reserve),
    }));
    const placement = isOpen ? undefined : place(candidates, code, bytes, random);
    if (!placement) return undefined;
    const targets = placement.nodes
      .slice(0, placement.k + code.m)
      .map(({ id }, index) => ({ index, node: id }));
    return { targets, code: { k: placement.k, m: code.m } };
  }

  /** Moves one shard out of a crowded zone, or from the fullest holder to a much emptier node. */
  #moveOneShard(pack: PolicyPack): RepairPlan | undefined {
    const holders = pack.shards.map(({ node }) => this.#machine(node));
    const crowded = this.keepsZones ? this.#crowdedIndex(pack) : -1;
    const levels = holders.map((holder) => fullness(holder));
    const index = crowded >= 0 ? crowded : levels.indexOf(Math.max(...levels));
    const level = fullness(present(holders[index]), -pack.shardBytes);
    if (crowded < 0 && this.#minFullness > BALANCE_RATIO * level) return undefined;
    const target = this.#emptiestSpare(pack, holders, index, this.keepsZones);
    if (!target || (crowded < 0 && fullness(target, pack.shardBytes) > BALANCE_RATIO * level))
      return undefined;
    return { targets: [{ index, node: target.id }] };
  }

  /** The emptiest node that could take a shard over. */
  #emptiestSpare(
    pack: PolicyPack,
    holders: RepairNode[],
    index: number,
    keepsZones: boolean,
  ): RepairNode | undefined {
    const others = holders.filter((_, at) => at !== index);
    let best: RepairNode | undefined;
    for (const node of this.#writableNodes) {
      if (best && fullness(node) >= fullness(best)) continue;
      if (holders.includes(node) || freeBytesOn(node, LAST_RESERVE) < diskBytesOf(pack.shardBytes))
        continue;
      if (!keepsZones || inZoneOf(node, others) < Math.max(1, pack.m)) best = node;
    }
    return best;
  }

  #crowdedIndex({ shards, m }: PolicyPack): number {
    const zones = shards.map(({ node }) => this.#machine(node).zone);
    const counts = countEach(zones);
    return zones.findIndex((zone) => zone !== '' && m > 0 && present(counts.get(zone)) > m);
  }

  #accountFor(pack: PolicyPack, { targets, code }: RepairPlan): void {
    const bytes = code ? (pack.shardBytes * pack.k) / code.k : pack.shardBytes;
    pack.shards.forEach(({ node }, at) => {
      if (code ?? targets.some(({ index }) => index === at))
        this.#machine(node).storedBytes -= pack.shardBytes;
    });
    for (const { node } of targets) {
      this.#machine(node).storedBytes += bytes;
      this.#machine(node).freeBytes -= bytes;
    }
  }
}

function freeBytesOn({ freeBytes, capacityBytes }: RepairNode, reserve: number): number {
  return freeBytes - reserve * capacityBytes;
}

function fullness({ storedBytes, capacityBytes }: RepairNode, moreBytes = 0): number {
  return (storedBytes + moreBytes) / Math.max(1, capacityBytes);
}

function inZoneOf(machine: RepairNode, machines: RepairNode[]): number {
  return machines.filter((other) => zoneOf(other) === zoneOf(machine)).length;
}
