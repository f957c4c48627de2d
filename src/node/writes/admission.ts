/**
 * Which machines must be up for a write, as pure functions. The leader admits writes by these requirements
 * (acknowledgement.ts). The status and the previews in ../monitoring use the same ones, so they cannot disagree with
 * it.
 */
import { listedBest } from '../../base/text.js';
import { plural } from '../../base/values/units.js';
import type { DiskFault } from '../../protocol/disk.js';
import type { Needed, WriteNeed } from '../../protocol/status.js';
import { diskRemedies, hasStoppedLog, summarizeDisks } from '../disk/disk-messages.js';
import { Shortfall } from '../../base/shortfall.js';

/** A refusal lists this many machines to choose from, or more if more must be switched on. */
const MAX_CHOICES = 8;

interface Participant {
  name: string;
  /** The machine runs, and can write its log. */
  isUp: boolean;
  disk?: DiskFault | undefined;
  /** The machine is not draining. */
  isActive: boolean;
  isReplaced?: boolean;
  isMember: boolean;
  isVoter: boolean;
  /**
   * The member may have forgotten a vote, or has no catalog. It can vote again only with the help of the other voters.
   */
  lacksVote?: boolean | undefined;
  hasSpace: boolean;
}

export interface WriteConditions {
  /** The enrolled machines. Those that are best switched on come first. */
  machines: Participant[];
  /** How many voters there are. A removed machine may still be one. */
  voterCount: number;
  /** Changes of the voters that may have been chosen. An election needs a majority of each of these sets too. */
  nextVoters?: { names: string[]; voterCount: number }[];
  m: number;
}

/** A write needs `count` of the machines in `among` to be up. */
interface Requirement {
  kind: WriteNeed['kind'];
  count: number;
  among: Participant[];
}

/** How many members must sync a change to files: m+1, or all if there are fewer, which the status warns of. */
export function copiesFor(m: number, activeMembers: number): number {
  return Math.max(1, Math.min(m + 1, activeMembers));
}

function requirementsOf({
  machines,
  voterCount,
  nextVoters = [],
  m,
}: WriteConditions): Requirement[] {
  const writableNodes = machines.filter(({ isActive }) => isActive);
  const members = machines.filter(({ isMember }) => isMember);
  const copies = copiesFor(m, members.filter(({ isActive }) => isActive).length);
  return [
    { kind: 'shards', count: m + 1, among: writableNodes },
    { kind: 'catalog', count: copies, among: members },
    votesAmong(
      machines.filter(({ isVoter }) => isVoter),
      voterCount,
    ),
    ...nextVoters.map((set) =>
      votesAmong(
        machines.filter(({ name }) => set.names.includes(name)),
        set.voterCount,
      ),
    ),
    { kind: 'room', count: m + 1, among: writableNodes.filter(({ hasSpace }) => hasSpace) },
  ];
}

/** An election needs a majority of voters that have their vote. If there are too few of those, it needs every voter. */
function votesAmong(voters: Participant[], voterCount: number): Requirement {
  const reliable = voters.filter(({ lacksVote }) => !lacksVote);
  const majority = Math.floor(voterCount / 2) + 1;
  return reliable.length >= majority || reliable.length === voters.length
    ? { kind: 'votes', count: majority, among: reliable }
    : { kind: 'votes', count: voterCount, among: voters };
}

function needOf({ kind, count, among }: Requirement): WriteNeed {
  return { kind, count, up: among.filter(({ isUp }) => isUp).length, enrolled: among.length };
}

export function writeNeedsOf(conditions: WriteConditions): WriteNeed[] {
  return requirementsOf(conditions).map(needOf);
}

export function unmetRequirements(conditions: WriteConditions): Requirement[] {
  return requirementsOf(conditions).filter((one) => needOf(one).up < one.count);
}

/**
 * The machines to switch on: any `count` of them meet all the requirements. Undefined if those are met, or cannot be.
 */
export function remedyFor(
  { machines }: WriteConditions,
  requirements: Requirement[],
): Needed | undefined {
  const shortfall = new Shortfall((at) => machines[at]?.isReplaced);
  for (const requirement of requirements) {
    const { count, up } = needOf(requirement);
    const down = requirement.among.flatMap((one) =>
      one.isUp || hasStoppedLog(one) ? [] : machines.indexOf(one),
    );
    if (up + down.length < count) return undefined;
    if (up < count) shortfall.add(down, count - up);
  }
  const remedy = shortfall.remedy();
  return remedy && { ...remedy, of: remedy.of.flatMap((at) => machines[at]?.name ?? []) };
}

/** The machines to switch on for writes to work again, with room for new data if that is possible. */
export function remedyForWrites(conditions: WriteConditions): Needed | undefined {
  const all = requirementsOf(conditions);
  const withoutSpace = all.filter(({ kind }) => kind !== 'room');
  return remedyFor(conditions, all) ?? remedyFor(conditions, withoutSpace);
}

/**
 * Whether this need makes a leader refuse all writes. Votes and room do not: a leader has its majority already, and
 * looks for room pack by pack.
 */
export function isRefusing({ kind, count, up }: WriteNeed): boolean {
  return up < count && (kind === 'shards' || kind === 'catalog');
}

/** The message with which a leader refuses writes because too few nodes are up. Undefined if it accepts them. */
export function refusalOf(conditions: WriteConditions): string | undefined {
  const need = writeNeedsOf(conditions).find(isRefusing);
  if (!need) return undefined;
  const purpose =
    need.kind === 'shards'
      ? `to survive ${plural(conditions.m, 'failure')}`
      : 'that keep the catalog';
  const needed = remedyForWrites(conditions);
  const ofDisks = describeBlockingDisks(conditions);
  if (ofDisks !== undefined)
    return `Writes need ${need.count} nodes ${purpose}, and only ${need.up} can take them: ${ofDisks}`;
  const remedy = needed
    ? `Switch on ${describeChoice(needed)}`
    : 'Add nodes, or set a code with fewer parity shards';
  return `Writes need ${need.count} nodes ${purpose}, and ${need.up} ${need.up === 1 ? 'is' : 'are'} up. ${remedy}.`;
}

/**
 * If writes are blocked by machines that are on but cannot write their logs, describes those disks and the remedies.
 * The text is meant to follow a colon.
 */
export function describeBlockingDisks(conditions: WriteConditions): string | undefined {
  const unmet = unmetRequirements(conditions).filter(({ kind }) => kind !== 'room');
  const stopped = conditions.machines.filter(
    (machine) => hasStoppedLog(machine) && unmet.some(({ among }) => among.includes(machine)),
  );
  if (stopped.length === 0) return undefined;
  const needed = remedyForWrites(conditions);
  const instead = needed ? [`Or switch on ${describeChoice(needed)}.`] : [];
  return [`${summarizeDisks(stopped)}.`, ...diskRemedies(stopped), ...instead].join(' ');
}

/** `2 of pc-03, pc-07 and pc-11`, with enough names to act on. Only the names if all are needed. */
export function describeChoice({ count, of }: Needed): string {
  const names = listedBest(of, Math.max(count, MAX_CHOICES));
  return count < of.length ? `${count} of ${names}` : names;
}
