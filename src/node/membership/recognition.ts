/**
 * Which enrolled nodes a joining PC may have been before it was wiped, as a pure function.
 *
 * A PC says its own name and cards, so this is a guess and grants nothing. replacement.ts keeps a wrong one harmless.
 */
import type { NetworkCard } from '../../base/system/network-card.js';
import { goesBy, type NodeRecord } from '../../catalog/cluster/nodes.js';

export interface JoiningPc {
  name: string;
  cards: NetworkCard[];
}

type KnownPc = Pick<NodeRecord, 'name' | 'askedName' | 'cards' | 'run' | 'replacement'>;

/** The likeliest comes first. There are several only if one PC ran several nodes that asked for the same name. */
export function formerNodesOf<T extends KnownPc>({ name, cards }: JoiningPc, enrolled: T[]): T[] {
  const nodes = enrolled.filter(({ replacement }) => !replacement);
  const named = nodes.filter((node) => goesBy(node, name));
  const carded = nodes.filter((node) =>
    node.cards.some(({ mac }) => cards.some((card) => card.mac === mac)),
  );
  const both = carded.filter((node) => named.includes(node));
  if (both.length > 0)
    return both.sort((a, b) => Number(b.name === name) - Number(a.name === name));
  // A PC with a new name is known by a card that only one node has.
  if (carded.length > 0) return carded.length === 1 ? carded : [];
  // A name that several PCs have asked for comes from their disk image, and tells nothing.
  if (named.length > 1) return [];
  // Other cards mean another PC. A node that has not run yet is silent only because it is still starting.
  return named.filter(
    (node) => node.run.number > 0 && (cards.length === 0 || node.cards.length === 0),
  );
}
