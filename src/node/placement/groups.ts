/**
 * Placement groups. A group is a number, and gives all machines an order of its own. Its packs lie on the first ones
 * of that order, which are the group's machines, so a file whose packs are in one group needs only k of those.
 *
 * The order comes from a hash of the group and each machine's name, weighted by capacity (rendezvous hashing). So it
 * is not stored, and every leader finds the same. When a machine joins or leaves, the others keep their order, and
 * only its own share of shards moves. The next machines in the order stand in for those that are off or full.
 */
import { sortedBy } from '../../base/iteration.js';
import type { Layout } from './layout.js';
import { acrossZones, type Zoned } from './zones.js';

interface Rankable {
  id: number;
  name: string;
  capacityBytes: number;
}

/** Remembers each group's order, and holds for the machines that it was made with. */
export class GroupRanking {
  readonly #machines: { id: number; hash: number; weight: number }[];
  readonly #orders = new Map<number, number[]>();

  constructor(machines: Rankable[]) {
    this.#machines = machines.map(({ id, name, capacityBytes }) => ({
      id,
      hash: Buffer.from(name).reduce((hash, byte) => mix(hash + byte), 1),
      weight: Math.max(1, capacityBytes),
    }));
  }

  /**
   * The first `count` of these machines in the order in which a group's packs take them, where a zone is to have at
   * most m shards. Under `always`, the always-on machines come first, as many as the layout wants.
   */
  order<M extends Zoned>(
    group: number,
    machines: Map<number, M>,
    layout: Layout,
    m: number,
    count = Infinity,
  ): M[] {
    const { alwaysOn, seldomOn } = layout;
    const plain = alwaysOn ? [] : this.#plainStart(group, machines, seldomOn, m, count);
    if (plain.length === count) return plain;
    const ranked = this.#ids(group).flatMap((id) => machines.get(id) ?? []);
    const staying = alwaysOn ? ranked.filter(({ id }) => alwaysOn.ids.has(id)) : [];
    const first = acrossZones(staying, m).slice(0, alwaysOn?.shards);
    const rest = ranked.filter((machine) => !first.includes(machine));
    const preferred = sortedBy(rest, ({ id }) => Number(seldomOn.has(id)));
    return [...first, ...acrossZones(preferred, m, first)].slice(0, count);
  }

  /**
   * The start of the order, as far as no machine has to be one that is seldom on or in a crowded zone. It needs no
   * sorting.
   */
  #plainStart<M extends Zoned>(
    group: number,
    machines: Map<number, M>,
    seldomOn: Set<number>,
    m: number,
    count: number,
  ): M[] {
    const start: M[] = [];
    const inZone = new Map<string, number>();
    for (const id of count < Infinity ? this.#ids(group) : []) {
      const machine = machines.get(id);
      if (!machine || seldomOn.has(id)) continue;
      const taken = machine.zone === '' ? 0 : (inZone.get(machine.zone) ?? 0);
      if (taken >= m) continue;
      inZone.set(machine.zone, taken + 1);
      if (start.push(machine) === count) break;
    }
    return start;
  }

  #ids(group: number): number[] {
    let ids = this.#orders.get(group);
    if (ids) return ids;
    const salt = mix(group + 1);
    const ranked = sortedBy(this.#machines, ({ hash, weight }) => {
      const fraction = (mix(hash ^ salt) + 0.5) / 2 ** 32;
      return -Math.log(fraction) / weight;
    });
    ids = ranked.map(({ id }) => id);
    this.#orders.set(group, ids);
    return ids;
  }
}

/** Spreads a 32-bit number over all 32 bits. Changing this would move nearly every shard of a cluster. */
function mix(value: number): number {
  let bits = value | 0;
  for (let round = 0; round < 3; round++) bits = Math.imul(bits ^ (bits >>> 15), 0x9e3779b1);
  return (bits ^ (bits >>> 16)) >>> 0;
}
