/**
 * Where repair is decided. `RepairPolicy.plan` says what one pack needs now. It takes the first of these that applies:
 *
 * 1. Take back a copy of a missing shard that a node has offered.
 * 2. Rebuild or move the shards that are due: invalid ones, those on draining or removed nodes, and those whose node
 *    has been absent too long (repair-waits.ts). With too few nodes to take them, recode the pack with a smaller k.
 * 3. Recode a pack whose code does not suit its policy (../placement/layout.ts).
 * 4. Move shards to the machines of the pack's placement group (../placement/groups.ts), or out of a crowded zone.
 *
 * Every new place follows the group's order, so the packs of a file stay together through all four.
 *
 * It does no I/O, and works on its own snapshot of the nodes. A plan never puts two shards of a pack on one node.
 * health-scan.ts applies it to all packs, and repair-scheduler.ts carries the plans out. An upload restores its own
 * packs until it ends (src/client/write/restore-redundancy.ts). docs/healing.md has the rules for admins.
 */
import { present } from '../../base/errors.js';
import { countEach } from '../../base/iteration.js';
import type { Random } from '../../base/random.js';
import { HOUR_MS } from '../../base/values/units.js';
import type { PackFacts } from '../../catalog/data/packs.js';
import {
  type Assignment,
  DEFAULT_POLICY,
  GROUP_COUNT,
  isSamePolicy,
  type StoragePolicy,
} from '../../protocol/availability.js';
import type { Standing } from '../../protocol/records.js';
import type { GroupRanking } from '../placement/groups.js';
import {
  codeOn,
  isClearlyWider,
  type Layout,
  type LayoutBasis,
  layoutOf,
  overheadOf,
  suits,
  type Width,
} from '../placement/layout.js';
import { byId, place } from '../placement/place.js';
import { diskBytesOf, HEADROOM, MIN_FREE_BYTES } from '../placement/space.js';
import { zoneOf } from '../placement/zones.js';
import { type Absence, RepairWaits, type WaitConditions } from './repair-waits.js';

/** Moving shards and recoding to a better code wait until no node has come or gone for this long. */
export const MIN_STABLE_MS = 5000;
/** The same wait for recoding while too few nodes are up for the full code. */
const LONG_STABLE_MS = HOUR_MS;
/**
 * The share of a node's capacity that only recoding to free space may use, so that full disks always have a way out.
 */
const LAST_RESERVE = 0.01;
/**
 * The share of a node's capacity that must stay free when a pack gains parity at a reduced k. With some nodes full,
 * only the others can take shards, so k is smaller and the pack takes more space.
 */
const NARROW_RESERVE = 0.25;

export interface RepairNode extends Absence {
  id: number;
  zone: string;
  standing: Standing;
  /** The node has not failed a repair lately, and its disk is fit for new shards. */
  isReliable: boolean;
  capacityBytes: number;
  freeBytes: number;
}

interface RepairConditions extends WaitConditions {
  machines: RepairNode[];
  basis: LayoutBasis;
  ranking: GroupRanking;
  /** How long since a node last came or went. */
  stableMs: number;
  random: Random;
}

export interface ShardTarget {
  index: number;
  node: number;
}

/** With `code`, the pack is recoded and `targets` places all shards of the new one. Otherwise it places some shards. */
export interface RepairPlan {
  targets: ShardTarget[];
  code?: Width;
  /** A copy to read in place of the catalog's shard. */
  source?: ShardTarget;
}

export type PolicyPack = Omit<PackFacts, 'id'>;

/**
 * A policy's layout, and the code that it gives now: on the nodes that can take shards, and on those that are not full.
 */
interface PresentLayout {
  layout: Layout;
  presentCode: Width;
  notFullK: number;
}

/** Each plan is counted into the nodes' space as if it were done, so that later plans see when a node is full. */
export class RepairPolicy {
  readonly #machines: Map<number, RepairNode>;
  readonly #writable: Map<number, RepairNode>;
  /** The nodes that have a place in groups: the active ones that are not gone for long. */
  readonly #grouped: Map<number, RepairNode>;
  readonly #waits: RepairWaits;
  readonly #layouts = new Map<string, PresentLayout>();
  readonly #groupMachines = new Map<string, Set<RepairNode>>();

  constructor(private readonly conditions: RepairConditions) {
    const active = conditions.machines.filter(({ standing }) => standing === 'active');
    this.#machines = byId(conditions.machines);
    this.#writable = byId(active.filter(({ isUp, isReliable }) => isUp && isReliable));
    this.#waits = new RepairWaits(active, conditions);
    this.#grouped = byId(active.filter((node) => !this.#waits.isGone(node)));
  }

  layoutOf(policy: StoragePolicy = DEFAULT_POLICY): Layout {
    return this.#presentLayout(policy).layout;
  }

  /** How many further failures the pack survives. Below 0 it cannot be read. */
  marginOf({ m, shards }: Pick<PolicyPack, 'm' | 'shards'>): number {
    return shards.reduce((margin, shard) => margin - Number(!this.#isUsable(shard)), m);
  }

  /** The margin below which the pack counts as degraded. Further parity may be missing without that. */
  fullMarginOf({ m, assignment }: Pick<PolicyPack, 'm' | 'assignment'>): number {
    return Math.min(m, this.layoutOf(assignment?.policy).margin);
  }

  /** Whether the pack has more than m shards in one zone. */
  isExposed(pack: PolicyPack): boolean {
    return this.#crowdedIndex(pack) >= 0;
  }

  /** The bytes that a plan reads: k shards to rebuild or recode, and otherwise only the shards that move. */
  costOf(pack: PolicyPack, { code, targets }: RepairPlan): number {
    const decodes =
      code ?? targets.some(({ index }) => !this.#isUsable(present(pack.shards[index])));
    return (decodes ? pack.k : targets.length) * pack.shardBytes;
  }

  /** Undefined if nothing can or need be done now. `offers` are copies of the pack's shards that nodes have found. */
  plan(pack: PolicyPack, offers: ShardTarget[] = []): RepairPlan | undefined {
    const margin = this.marginOf(pack);
    const due = this.#dueIndexes(pack, margin);
    // A shard that has just moved leaves a copy behind, which must not win it back whenever its new holder is off.
    const isShort = margin < this.fullMarginOf(pack);
    const copies = offers.filter(({ index, node }) => {
      const shard = pack.shards[index];
      const isWanted = shard && !this.#isUsable(shard) && (isShort || due.includes(index));
      return isWanted && this.#machine(node).isUp;
    });
    const repair =
      this.#reinstate(pack, copies) ??
      (margin < 0
        ? this.#relocateCopy(pack, copies)
        : (this.#replace(pack, due, isShort) ?? this.#improve(pack)));
    if (repair) this.#accountFor(pack, repair);
    return repair;
  }

  /** Places the result of a compaction, whose source packs have up to m parity shards. */
  placeAnew(
    pack: Pick<PolicyPack, 'number' | 'bytes' | 'm' | 'assignment'>,
  ): RepairPlan | undefined {
    return this.#recode({ ...pack, isOpen: false, shards: [] }, 0);
  }

  #machine(id: number): RepairNode {
    return present(this.#machines.get(id));
  }

  #isUsable({ node, isInvalid }: PolicyPack['shards'][number]): boolean {
    return !isInvalid && this.#machine(node).isUp;
  }

  #holdersOf({ shards }: PolicyPack): RepairNode[] {
    return shards.map(({ node }) => this.#machine(node));
  }

  #presentLayout(policy: StoragePolicy): PresentLayout {
    const key = `${policy.available} ${policy.margin}`;
    const known = this.#layouts.get(key);
    if (known) return known;
    const layout = layoutOf(this.conditions.basis, policy);
    const writable = [...this.#writable.values()];
    const notFull = writable.filter((node) => freeBytesOn(node, HEADROOM) >= MIN_FREE_BYTES);
    const found = {
      layout,
      presentCode: codeOn(writable, layout, layout.margin),
      notFullK: codeOn(notFull, layout, layout.margin).k,
    };
    this.#layouts.set(key, found);
    return found;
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
    for (const source of copies) {
      const target = this.#targetFor(pack, this.#holdersOf(pack), source.index);
      if (target) return { targets: [{ index: source.index, node: target.id }], source };
    }
    return undefined;
  }

  /** The shards that must be rebuilt or moved now. */
  #dueIndexes(pack: PolicyPack, margin: number): number[] {
    if (margin < 0) return [];
    const holders = this.#holdersOf(pack);
    const fullMargin = this.fullMarginOf(pack);
    const furtherParity = pack.m - fullMargin;
    const overdue = this.#waits.overdue(holders, { margin, fullMargin, furtherParity });
    const due: number[] = [];
    holders.forEach((holder, index) => {
      const isLost = pack.shards[index]?.isInvalid === true || holder.standing !== 'active';
      if (isLost || overdue.includes(holder)) due.push(index);
    });
    return due;
  }

  /**
   * Finds nodes for the shards that are due. If there are too few, it tries to recode the pack with a smaller k, unless
   * only further parity is at stake.
   */
  #replace(pack: PolicyPack, due: number[], isShort: boolean): RepairPlan | undefined {
    if (due.length === 0) return undefined;
    const holders = this.#holdersOf(pack);
    const targets: ShardTarget[] = [];
    for (const index of due) {
      const target = this.#targetFor(pack, holders, index);
      if (!target) continue;
      holders[index] = target;
      targets.push({ index, node: target.id });
    }
    // Each evening passes through a low margin, and a code for the last machines on would be undone in the morning.
    const isLasting = isShort && !this.#waits.isInTransition;
    const mustRecode = targets.length < due.length && (isLasting || this.#mustMove(pack));
    return (
      (mustRecode ? this.#recode(pack, LAST_RESERVE) : undefined) ??
      (targets.length > 0 ? { targets } : undefined)
    );
  }

  #mustMove({ shards }: Pick<PolicyPack, 'shards'>): boolean {
    return shards.some(({ node }) => this.#machine(node).standing !== 'active');
  }

  /**
   * Where a shard is rebuilt: on its holder if that can take it, and otherwise on a spare, within the zones if
   * possible.
   */
  #targetFor(pack: PolicyPack, holders: RepairNode[], index: number): RepairNode | undefined {
    const own = present(holders[index]);
    if (this.#writable.has(own.id) && own.freeBytes > 0) return own;
    const spares = this.#sparesFor(pack, holders);
    return spares.find((node) => fitsZone(pack, holders, index, node)) ?? spares[0];
  }

  /** The nodes that could take over one of the pack's shards, in the order of its group. */
  #sparesFor(pack: PolicyPack, holders: RepairNode[]): RepairNode[] {
    const { group, policy } = assignmentOf(pack);
    return this.conditions.ranking
      .order(group, this.#writable, this.layoutOf(policy), pack.m)
      .filter((node) => !holders.includes(node) && hasRoom(node, pack, LAST_RESERVE));
  }

  /** Recodes a pack that needs no repair now, or moves its shards. One that awaits its assignment is left alone. */
  #improve(pack: PolicyPack): RepairPlan | undefined {
    const { stableMs, basis } = this.conditions;
    if (stableMs < MIN_STABLE_MS || (basis.hasGroups && !pack.assignment)) return undefined;
    return this.#changeCode(pack) ?? this.#moveToGroup(pack) ?? this.#leaveCrowdedZone(pack);
  }

  #changeCode(pack: PolicyPack): RepairPlan | undefined {
    const { stableMs, repairAfterMs, basis } = this.conditions;
    const { policy } = assignmentOf(pack);
    const { layout, presentCode, notFullK } = this.#presentLayout(policy);
    if (suits(layout, pack)) return undefined;
    const lacksMargin = pack.m < layout.margin;
    const isFixed = basis.fixedCode !== undefined && isSamePolicy(policy, DEFAULT_POLICY);
    // When machines start one by one, a pack must not be recoded for each of them, unless to give it its margin.
    const isSettled = stableMs >= Math.min(repairAfterMs, LONG_STABLE_MS);
    const isWorthIt =
      suits(layout, presentCode) ||
      (lacksMargin && !isFixed) ||
      (isSettled && (lacksMargin || isClearlyWider(layout, presentCode, pack)));
    if (!isWorthIt || presentCode.k < 1) return undefined;
    const grows = overheadOf(presentCode) > overheadOf(pack);
    const recoded = this.#recode(pack, grows ? HEADROOM : 0);
    // Full nodes can make the code another than was hoped for, and even the one that the pack has.
    const code = recoded?.code;
    const isPresent = code?.k === presentCode.k && code.m === presentCode.m;
    if (code && (suits(layout, code) || isPresent)) return recoded;
    const narrower = recoded && lacksMargin ? this.#recode(pack, NARROW_RESERVE) : undefined;
    return narrower?.code?.k === notFullK ? narrower : undefined;
  }

  /** Places the pack anew with its full margin, leaving the share `reserve` of each node's capacity free. */
  #recode(pack: Omit<PolicyPack, 'k' | 'shardBytes'>, reserve: number): RepairPlan | undefined {
    const { ranking, random } = this.conditions;
    const { group, policy } = assignmentOf(pack);
    const layout = this.layoutOf(policy);
    // A mistaken setting of m = 0 must not strip the parity from stored data.
    if (pack.isOpen || (layout.code.m === 0 && pack.m > 0 && !this.#mustMove(pack)))
      return undefined;
    const candidates = [...this.#writable.values()].map((node) => ({
      ...node,
      freeBytes: freeBytesOn(node, reserve),
    }));
    const task = { candidates, ranking, layout, packBytes: pack.bytes, random };
    const { code, nodes = [] } = place(task, group, layout.margin) ?? {};
    if (!code) return undefined;
    const targets = nodes.slice(0, code.k + code.m).map(({ id }, index) => ({ index, node: id }));
    return { targets, code };
  }

  /** Copies the shards on other machines to those of the group that have none, as far as both are up. */
  #moveToGroup(pack: PolicyPack): RepairPlan | undefined {
    if (!pack.assignment || pack.isOpen) return undefined;
    const { keepsZones } = this.layoutOf(pack.assignment.policy);
    const wanted = this.#machinesOf(pack.assignment, pack);
    const holders = this.#holdersOf(pack);
    if (holders.every((holder) => wanted.has(holder))) return undefined;
    const targets: ShardTarget[] = [];
    for (const node of wanted) {
      if (holders.includes(node) || !this.#writable.has(node.id) || !hasRoom(node, pack, HEADROOM))
        continue;
      const index = holders.findIndex(
        (holder, at) =>
          !wanted.has(holder) &&
          this.#isUsable(present(pack.shards[at])) &&
          (!keepsZones || zoneOf(holder) === zoneOf(node) || fitsZone(pack, holders, at, node)),
      );
      if (index < 0) continue;
      holders[index] = node;
      targets.push({ index, node: node.id });
    }
    return targets.length > 0 ? { targets } : undefined;
  }

  /** The machines that a pack of this width belongs on, on or off. */
  #machinesOf({ group, policy }: Assignment, { k, m }: Width): Set<RepairNode> {
    const key = `${group} ${policy.available} ${policy.margin} ${k} ${m}`;
    let machines = this.#groupMachines.get(key);
    if (machines) return machines;
    const layout = this.layoutOf(policy);
    machines = new Set(this.conditions.ranking.order(group, this.#grouped, layout, m, k + m));
    this.#groupMachines.set(key, machines);
    return machines;
  }

  #leaveCrowdedZone(pack: PolicyPack): RepairPlan | undefined {
    const { keepsZones, alwaysOn } = this.layoutOf(pack.assignment?.policy);
    const index = keepsZones ? this.#crowdedIndex(pack) : -1;
    // A night's write has too little parity for the zones, and must stay on the always-on machines until it has more.
    if (index < 0 || alwaysOn || this.marginOf(pack) < this.fullMarginOf(pack)) return undefined;
    const holders = this.#holdersOf(pack);
    const target = this.#sparesFor(pack, holders).find((one) =>
      fitsZone(pack, holders, index, one),
    );
    return target && { targets: [{ index, node: target.id }] };
  }

  #crowdedIndex({ shards, m }: PolicyPack): number {
    const zones = shards.map(({ node }) => this.#machine(node).zone);
    const counts = countEach(zones);
    return zones.findIndex((zone) => zone !== '' && m > 0 && present(counts.get(zone)) > m);
  }

  #accountFor(pack: PolicyPack, { targets, code }: RepairPlan): void {
    const bytes = code ? (pack.shardBytes * pack.k) / code.k : pack.shardBytes;
    for (const { node } of targets) this.#machine(node).freeBytes -= bytes;
  }
}

/** A pack with no assignment is repaired as if it were in some group, so that new shards still spread evenly. */
function assignmentOf({
  assignment,
  number,
}: Pick<PolicyPack, 'assignment' | 'number'>): Assignment {
  return assignment ?? { group: number % GROUP_COUNT, policy: DEFAULT_POLICY };
}

function freeBytesOn({ freeBytes, capacityBytes }: RepairNode, reserve: number): number {
  return freeBytes - reserve * capacityBytes;
}

function hasRoom(node: RepairNode, { shardBytes }: PolicyPack, reserve: number): boolean {
  return freeBytesOn(node, reserve) >= diskBytesOf(shardBytes);
}

/** Whether the zone of `node` stays within m shards if it takes the shard at `index`. */
function fitsZone(
  { m }: PolicyPack,
  holders: RepairNode[],
  index: number,
  node: RepairNode,
): boolean {
  const others = holders.filter((other, at) => at !== index && zoneOf(other) === zoneOf(node));
  return others.length < Math.max(1, m);
}
