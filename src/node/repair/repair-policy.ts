/** What to do about a pack, as a pure function of what is known of it and of the machines. */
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

/** By the failures that a pack still survives: longer than a reboot, a night and a weekend. */
const WAITS_MS = [15 * MINUTE_MS, 18 * HOUR_MS, 3 * DAY_MS];
const WAITS_AFTER_GOODBYE_MS = [18 * HOUR_MS, 3 * DAY_MS, 7 * DAY_MS];
/** A new leader may be the first sign of morning, with the other machines about to start. */
const NEW_LEADER_WAIT_MS = 15 * MINUTE_MS;
/** When so many machines are absent, or come or go within `CHURN_WINDOW_MS`, that is the lab's day and no failure. */
const NIGHT_SHARE = 0.25;
const CHURN_SHARE = 0.1;
const MIN_MANY_NODES = 4;
export const CHURN_WINDOW_MS = 30 * MINUTE_MS;
/** Since a node last came or went: before tidying up, and before settling for less than the full width. */
export const MIN_STABLE_MS = 5000;
const LONG_STABLE_MS = HOUR_MS;
/** A shard moves only to a node that is at most this full, compared with its holder. */
const BALANCE_RATIO = 0.8;
/** Of each node's capacity. Only recoding that frees space may use it, so that there is always a way out of full disks. */
const LAST_RESERVE = 0.01;
/** Of each node's capacity, what stays free when data gets more parity in a code that full nodes have made narrower. */
const NARROW_RESERVE = 0.25;

export interface RepairNode {
  id: number;
  zone: string;
  standing: Standing;
  isUp: boolean;
  absentMs: number;
  saidGoodbye: boolean;
  /** It has not failed a repair lately. */
  isReliable: boolean;
  capacityBytes: number;
  storedBytes: number;
  freeBytes: number;
}

interface RepairConditions {
  machines: RepairNode[];
  code: CodePolicy;
  repairAfterMs: number;
  ledMs: number;
  stableMs: number;
  /** How many nodes have come or gone within `CHURN_WINDOW_MS`. */
  recentChanges: number;
  random: Random;
}

export interface ShardTarget {
  index: number;
  node: number;
}

/** With `code`, all shards of a new pack. Otherwise some shards of this one. */
export interface RepairPlan {
  targets: ShardTarget[];
  code?: { k: number; m: number };
  /** A copy to read in place of the catalog's shard. */
  source?: ShardTarget;
}

export type PolicyPack = Pick<PackFacts, 'bytes' | 'k' | 'm' | 'shardBytes' | 'isOpen' | 'shards'>;

/** It counts what it prescribes as done, so that the next pack's shards go elsewhere. */
export class RepairPolicy {
  readonly #machines: Map<number, RepairNode>;
  readonly #writableNodes: RepairNode[];
  /** The k of new packs with all nodes up, and now. */
  readonly #fullK: number;
  readonly #presentK: number;
  /** The same without the nodes that are full. */
  readonly #notFullK: number;
  readonly #minFullness: number;
  readonly #isNight: boolean;
  readonly #isChurning: boolean;
  /** Whether the zones can keep each room's outage within m. */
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

  /** Further failures that it survives. Below 0 it cannot be read. */
  marginOf({ m, shards }: PolicyPack): number {
    return m - shards.filter((shard) => !this.#isUsable(shard)).length;
  }

  /** Whether it has more than m shards in one zone. */
  isExposed(pack: PolicyPack): boolean {
    return this.#crowdedIndex(pack) >= 0;
  }

  /** `offers` are copies of its shards that nodes have come back with. */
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

  /** For a new pack that takes the place of packs with up to m parity shards. */
  placeAnew(bytes: number, m: number): RepairPlan | undefined {
    return this.#recode({ bytes, m, isOpen: false, shards: [] }, 0);
  }

  #machine(id: number): RepairNode {
    return present(this.#machines.get(id));
  }

  #isUsable({ node, isInvalid }: PolicyPack['shards'][number]): boolean {
    return !isInvalid && this.#machine(node).isUp;
  }

  /** Has the catalog take a copy where it lies. */
  #reinstate({ shards }: PolicyPack, copies: ShardTarget[]): RepairPlan | undefined {
    const copy = copies.find(
      ({ index, node }) =>
        this.#machine(node).isReliable &&
        !shards.some((other, at) => at !== index && other.node === node),
    );
    return copy && { targets: [copy] };
  }

  /** For a copy that cannot stay where it lies, as when two nodes have each other's shards. */
  #relocateCopy(pack: PolicyPack, copies: ShardTarget[]): RepairPlan | undefined {
    const holders = pack.shards.map(({ node }) => this.#machine(node));
    for (const source of copies) {
      const target = this.#targetFor(pack, holders, source.index);
      if (target) return { targets: [{ index: source.index, node: target.id }], source };
    }
    return undefined;
  }

  /** Where a shard is written anew: on its holder if that can take it, and otherwise on a spare. */
  #targetFor(pack: PolicyPack, holders: RepairNode[], index: number): RepairNode | undefined {
    const own = present(holders[index]);
    if (this.#writableNodes.includes(own) && own.freeBytes > 0) return own;
    return (
      this.#emptiestSpare(pack, holders, index, true) ??
      this.#emptiestSpare(pack, holders, index, false)
    );
  }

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

  /** Finds homes for the shards that are due. With too few, a narrower code has room for all its shards. */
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

  #improve(pack: PolicyPack, margin: number): RepairPlan | undefined {
    const { stableMs, code, repairAfterMs } = this.conditions;
    if (stableMs < MIN_STABLE_MS) return undefined;
    const isFull = this.#presentK === this.#fullK;
    // Machines that start one by one must not have a pack coded again for each.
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

  /** It leaves the share `reserve` of each node's capacity free. */
  #recode(
    { bytes, isOpen, m, shards }: Omit<PolicyPack, 'k' | 'shardBytes'>,
    reserve: number,
  ): RepairPlan | undefined {
    const { code, random } = this.conditions;
    // A slip of the finger in a setting must not take all parity from what is stored.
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
