/**
 * What a status says of replaced nodes, as pure functions. Their disks have probably been wiped, so it never advises
 * switching one on. If files or writes do need one, it says that.
 */
import { listedNames } from '../../base/text.js';
import type { Needed, NodeStatus, Verdict } from '../../protocol/status.js';
import {
  applicable,
  describeNeeded,
  describeUnreadable,
  type Sentence,
  type StatusFacts,
  verdictOf,
} from './verdict.js';

/** The nodes that can be switched on, or are on. */
export function withoutReplaced(nodes: NodeStatus[]): NodeStatus[] {
  return nodes.filter((node) => !isGone(node));
}

function isGone({ replacedBy, state }: NodeStatus): boolean {
  return replacedBy !== undefined && state === 'down';
}

/** Says that replaced nodes are needed. Undefined if the machines that can be switched on are enough. */
export function describeNeededDisks(
  needed: Needed | undefined,
  nodes: NodeStatus[],
): string | undefined {
  const gone = nodes.filter((node) => isGone(node) && needed?.of.includes(node.name));
  if (!needed || needed.of.length - gone.length >= needed.count) return undefined;
  const names = listedNames(gone.map(({ name }) => name));
  const subject = gone.length === 1 ? `the disk of ${names}` : `disks of ${names}`;
  return `${subject}, whose ${gone.length === 1 ? 'PC has' : 'PCs have'} joined again`;
}

export function verdictWithReplaced(facts: StatusFacts): Verdict {
  const { nodes, needed, writable, leader } = facts;
  const forFiles = describeNeededDisks(needed.files, nodes);
  const forWrites = !writable && describeNeededDisks(needed.quorum ?? needed.writes, nodes);
  if (forFiles !== undefined) {
    const others = withoutReplaced(nodes).flatMap(({ name }) =>
      needed.files?.of.includes(name) ? name : [],
    );
    return danger(
      `${describeUnreadable(facts)} without ${forFiles}`,
      others.length > 0 &&
        `Some may only need ${describeNeeded({ count: others.length, of: others })} to be switched on.`,
      'If such a disk or a copy of its data folder is left, start a node on it. Otherwise store the files that stay unreadable again or remove them, and run "lanstore node remove --force NAME".',
      !writable && 'Nothing can be written either: see the warnings.',
    );
  }
  if (forWrites)
    return danger(
      `Nothing can be written without ${forWrites}`,
      'If such a disk is left, start a node on it.',
      leader === null
        ? 'Otherwise see "lanstore recover --help".'
        : 'Otherwise run "lanstore node remove NAME", or add machines.',
    );
  return verdictOf({ ...facts, nodes: withoutReplaced(nodes) });
}

function danger(headline: string, ...advice: Sentence[]): Verdict {
  return { level: 'danger', headline, advice: applicable(...advice).join(' ') };
}

/** A storage-only node takes a member's name, and only an admin may give up the member. */
export function replacedMemberWarning(nodes: NodeStatus[]): Sentence {
  const names = nodes.flatMap((node) => (isGone(node) && !node.draining ? node.name : []));
  return (
    names.length > 0 &&
    `Storage-only nodes have replaced these members, which still count for the quorum and for copies of the catalog: ${listedNames(names)}. If that is meant, run "lanstore node remove NAME" for each.`
  );
}
