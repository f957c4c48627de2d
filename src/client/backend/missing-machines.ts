/** The error of a read that lacks machines, with the facts from which they can be named or woken. */
import { LanStoreError, present } from '../../base/errors.js';
import { type Gap, Shortfall } from '../../base/shortfall.js';
import { listedNames } from '../../base/text.js';
import type { Holder } from '../../protocol/calls/declare.js';

/** Of machines that would do equally well, no more than this many are named. */
const MAX_ALTERNATIVES = 8;

export class MissingMachines extends LanStoreError {
  /** Private, so that a program that prints the error does not print these. */
  readonly #gaps: Gap[];
  readonly #holders: Map<number, Holder>;

  /** Every gap can be closed, and `holders` has all nodes of the gaps. */
  constructor(gaps: Gap[], holders: Map<number, Holder>, message?: string) {
    super('unavailable', message ?? `It needs machines that are off. ${adviceFor(gaps, holders)}`);
    this.#gaps = gaps;
    this.#holders = holders;
  }

  get gaps(): Gap[] {
    return this.#gaps;
  }

  get holders(): Map<number, Holder> {
    return this.#holders;
  }

  /** The names of the machines that the message asks to switch on. */
  get names(): string[] {
    const { named = [] } = remediesFor(this.#gaps, this.#holders).machines ?? {};
    return named.map((id) => present(this.#holders.get(id)).name);
  }
}

/** Any `count` of the `named` nodes are enough. */
interface Remedy {
  count: number;
  named: number[];
}

/** Names the fewest machines that close all gaps. A replaced node is named only where the others are too few. */
export function adviceFor(gaps: Gap[], holders: Map<number, Holder>): string {
  const { machines, disks } = remediesFor(gaps, holders);
  const choice = ({ count, named }: Remedy): string =>
    `${count < named.length ? `${count} of ` : ''}${namesOf(named, holders)}`;
  const whose = disks?.named.length === 1 ? 'whose PC has' : 'whose PCs have';
  return [
    machines && `Switch on ${choice(machines)}.`,
    disks &&
      `It ${machines ? 'also ' : ''}takes the ${disks.count === 1 ? 'disk' : 'disks'} of ${choice(disks)}, ${whose} joined again: see "lanstore status".`,
  ]
    .filter(Boolean)
    .join(' ');
}

/** The machines to switch on, and the replaced nodes whose disks are needed besides. */
function remediesFor(
  gaps: Gap[],
  holders: Map<number, Holder>,
): Record<'machines' | 'disks', Remedy | undefined> {
  const machines = new Shortfall();
  const disks = new Shortfall();
  for (const { nodes, count } of gaps) {
    const replaced = nodes.filter((id) => holders.get(id)?.isReplaced);
    const others = nodes.filter((id) => !replaced.includes(id));
    if (others.length > 0) machines.add(others, Math.min(count, others.length));
    if (others.length < count) disks.add(replaced, count - others.length);
  }
  return { machines: remedyOf(machines), disks: remedyOf(disks) };
}

function remedyOf(shortfall: Shortfall): Remedy | undefined {
  const { count, of } = shortfall.remedy() ?? { count: 0, of: [] };
  return count > 0 ? { count, named: of.slice(0, Math.max(count, MAX_ALTERNATIVES)) } : undefined;
}

export function namesOf(ids: number[], holders: Map<number, Holder>, max = Infinity): string {
  const names = ids.map((id) => present(holders.get(id)).name);
  return listedNames(names, max);
}
