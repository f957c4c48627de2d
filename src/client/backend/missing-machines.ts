/** The error of a read that lacks machines, with the facts from which they can be named or woken. */
import { LanStoreError, present } from '../../base/errors.js';
import { type Gap, Shortfall } from '../../base/shortfall.js';
import { listed } from '../../base/text.js';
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
    return remedyFor(this.#gaps).named.map((id) => present(this.#holders.get(id)).name);
  }
}

/** Names the fewest machines that close all gaps. */
export function adviceFor(gaps: Gap[], holders: Map<number, Holder>): string {
  const { count, named } = remedyFor(gaps);
  return `Switch on ${count < named.length ? `${count} of ` : ''}${namesOf(named, holders)}.`;
}

function remedyFor(gaps: Gap[]): { count: number; named: number[] } {
  const shortfall = new Shortfall();
  for (const { nodes, count } of gaps) shortfall.add(nodes, count);
  const { count, of } = present(shortfall.remedy());
  return { count, named: of.slice(0, Math.max(count, MAX_ALTERNATIVES)) };
}

export function namesOf(ids: number[], holders: Map<number, Holder>, max = Infinity): string {
  const names = ids.map((id) => present(holders.get(id)).name);
  return listed(
    names.sort((a, b) => a.localeCompare(b, 'en', { numeric: true })),
    max,
  );
}
