/** A status in plain words: is the data safe, and what is to be done if not. */
import { MIB } from '../base/limits.js';
import { listed } from '../base/text.js';
import { formatDuration, formatSize, plural, SECOND_MS } from '../base/units.js';
import {
  type ClusterStatus,
  hasSeat,
  type Needed,
  type NodeStatus,
  type Verdict,
} from '../protocol/status.js';
import { roomForUploads } from './placement.js';

const MOST_NAMED = 4;
/** With less room than this, a node or a cluster is full. */
const LEAST_ROOM_BYTES = MIB / 4;
/** Of the room that files can take. */
const NEARLY_FULL = 0.9;
const MAKE_ROOM =
  'Add a machine, raise --capacity, or remove files and shorten trash.keep and versions.keep.';

export type Facts = Omit<ClusterStatus, 'verdict'>;

/** The worst thing that is true. It is safe only if no check finds anything. */
export function verdictOf(facts: Facts): Verdict {
  return (
    unreadable(facts) ??
    noQuorum(facts) ??
    writesRefused(facts) ??
    noMargin(facts) ??
    full(facts) ??
    degraded(facts) ??
    noParity(facts) ??
    fillingUp(facts) ??
    safe(facts)
  );
}

/** `pc-07 or pc-11`, `pc-07 and pc-11`, or `any 2 of pc-03, pc-07 and pc-11`. */
export function describeNeeded({ count, of }: Needed): string {
  // Any `count` of them will do, so the list may be cut anywhere after that many.
  const shown = of.slice(0, Math.max(count, MOST_NAMED));
  if (count === shown.length) return listed(shown, MOST_NAMED);
  if (count === 1) return `${shown.slice(0, -1).join(', ')} or ${shown.slice(-1).join('')}`;
  return `any ${count} of ${listed(shown)}`;
}

function verdict(
  level: Verdict['level'],
  headline: string,
  ...advice: (string | false)[]
): Verdict {
  return { level, headline, advice: advice.filter(Boolean).join(' ') };
}

/** For a cluster that has unavailable packs. */
export function describeUnreadable({
  unreadableFiles: count,
  unreadableFilesCapped: isCapped,
}: Pick<Facts, 'unreadableFiles' | 'unreadableFilesCapped'>): string {
  if (count > 0)
    return `${isCapped ? 'At least ' : ''}${plural(count, 'file')} ${count === 1 ? 'is' : 'are'} unreadable`;
  return isCapped
    ? 'Some data is unreadable'
    : 'Some old versions, removed files or unfinished uploads are unreadable';
}

function unreadable(facts: Facts): Verdict | undefined {
  const { packs, needed } = facts;
  if (packs.unavailable === 0) return undefined;
  const what = describeUnreadable(facts);
  const hasLoss = facts.lostPacks > 0;
  return verdict(
    'danger',
    needed.files
      ? `${what}: switch on ${describeNeeded(needed.files)}${hasLoss ? ' to get some back' : ''}`
      : `${what}: too many shards are lost`,
    hasLoss
      ? 'Some shards are damaged or were on removed machines. Fetch what you can, and store those files again or remove them.'
      : 'Nothing is lost as long as the disks of the machines that are off are sound.',
    facts.leader === null &&
      (needed.quorum
        ? `Nothing can be written either: for a quorum, switch on ${describeNeeded(needed.quorum)}.`
        : 'Nothing can be written either, since there is no leader.'),
  );
}

function noQuorum({ leader, needed }: Facts): Verdict | undefined {
  if (leader !== null) return undefined;
  return needed.quorum
    ? verdict(
        'danger',
        `No quorum, so nothing can be written: switch on ${describeNeeded(needed.quorum)}`,
        'Files can still be read. If those machines are gone for good, see "lanstore recover --help".',
      )
    : verdict(
        'danger',
        'No leader, so nothing can be written',
        'An election takes a few seconds. If this lasts, check that the voters reach each other, or see "lanstore recover --help".',
      );
}

function writesRefused(facts: Facts): Verdict | undefined {
  const { writable, needed, code } = facts;
  if (writable) return undefined;
  return verdict(
    'danger',
    `Writes are refused: ${needed.writes ? `switch on ${describeNeeded(needed.writes)}` : 'there are too few machines'}`,
    `New data must survive ${plural(code.m, 'failure')}, which takes ${plural(code.m + 1, 'machine')}.`,
    !needed.writes && 'Add machines, or set a code with fewer parity shards.',
    facts.packs.total > 0 && `Files can still be read, and ${margin(facts)}.`,
  );
}

function noMargin(facts: Facts): Verdict | undefined {
  if (facts.tolerates > 0) return undefined;
  if (isDegraded(facts))
    return verdict(
      'danger',
      facts.recounting
        ? 'At risk: files may be unreadable, and are being counted'
        : 'At risk: one more failure makes files unreadable',
      ...mending(facts),
    );
  return verdict(
    facts.packs.total > 0 || isFull(facts) ? 'danger' : 'warning',
    'No redundancy: one failed disk can lose data',
    facts.code.m === 0
      ? 'Add a machine, or set a code with parity.'
      : facts.nodes.filter((node) => isUp(node) && node.role !== 'storage').length < 2
        ? 'Only one machine keeps the catalog. Add one that is not storage-only.'
        : 'Data that was stored without parity gets it in the background, if there is room.',
    isFull(facts) && `The cluster is full as well. ${MAKE_ROOM}`,
  );
}

function full(facts: Facts): Verdict | undefined {
  if (!isFull(facts)) return undefined;
  return verdict(
    'danger',
    'The disks are full: no more files fit',
    MAKE_ROOM,
    `Files can still be read, and ${margin(facts)}.`,
  );
}

function degraded(facts: Facts): Verdict | undefined {
  if (!isDegraded(facts)) return undefined;
  const state = facts.repair.packsLeft > 0 ? 'Repairing' : 'Degraded';
  return verdict('warning', `${state}: ${margin(facts)}`, ...mending(facts));
}

function noParity(facts: Facts): Verdict | undefined {
  if (facts.code.m > 0) return undefined;
  return verdict(
    'warning',
    'No redundancy for new files: one failed disk loses them',
    'Set a code with parity.',
  );
}

function fillingUp(facts: Facts): Verdict | undefined {
  const { availableBytes, storedBytes, code, nodes } = facts;
  const roomBytes = (availableBytes * (code.k + code.m)) / Math.max(1, code.k);
  if (storedBytes > NEARLY_FULL * (storedBytes + roomBytes))
    return verdict(
      'warning',
      `The disks are nearly full: ${formatSize(availableBytes)} more fits`,
      MAKE_ROOM,
      `The data is whole, and ${margin(facts)}.`,
    );
  // The capacity of a node is not known before its first report.
  const filled = nodes.filter(
    (node) => node.load && !node.draining && roomForUploads(node) < LEAST_ROOM_BYTES,
  );
  if (filled.length === 0) return undefined;
  return verdict(
    'warning',
    `${subject(filled)} full: ${margin(facts)}`,
    'New data goes to the other machines. Free some disk there, or raise --capacity.',
  );
}

function safe(facts: Facts): Verdict {
  const down = facts.nodes.filter((node) => !isUp(node));
  const voters = facts.nodes.filter(hasSeat);
  const spareVotes = voters.filter(isUp).length - Math.floor(voters.length / 2) - 1;
  const remarks = [
    down.length > 0 && `${subject(down)} off, and no file depends on that.`,
    spareVotes < facts.tolerates &&
      `Files would stay readable, but writes stop if ${plural(spareVotes + 1, 'voter')} ${spareVotes === 0 ? 'fails' : 'fail'}.`,
    facts.survivesZoneOutage === false && 'The outage of a whole zone can make files unreadable.',
  ].filter(Boolean);
  return verdict(
    'safe',
    `Safe: ${margin(facts)}`,
    ...remarks,
    remarks.length === 0 && 'Nothing to do.',
  );
}

function mending({ nodes, repair, shards }: Facts): (string | false)[] {
  const missed = nodes.filter((node) => !isUp(node) && node.storedBytes > 0);
  const { packsLeft, bytesLeft, secondsLeft, packsWaiting } = repair;
  const time =
    secondsLeft === undefined ? '' : `, about ${formatDuration(SECOND_MS * secondsLeft)}`;
  return [
    missed.length > 0 && `Switch on ${names(missed)}.`,
    shards.invalid > 0 &&
      `${plural(shards.invalid, 'shard')} ${shards.invalid === 1 ? 'is' : 'are'} damaged.`,
    packsLeft > 0 && `Repair has ${formatSize(bytesLeft)} to go${time}.`,
    packsWaiting > 0 &&
      (missed.length > 0
        ? 'Repair waits a while for machines to return. If one is gone for good, run "lanstore node remove".'
        : 'Repair needs room on a machine that has no shard of the same pack.'),
    packsLeft + packsWaiting === 0 && 'The cluster is working out what needs repair.',
  ];
}

function margin({ tolerates }: Facts): string {
  return tolerates > 0
    ? `any ${plural(tolerates, 'more machine')} can fail`
    : 'no more machines may fail';
}

function isDegraded({ packs, recounting }: Facts): boolean {
  return packs.degraded > 0 || recounting;
}

function isFull({ availableBytes, nodes }: Facts): boolean {
  return availableBytes < LEAST_ROOM_BYTES && nodes.some(({ load }) => load);
}

function isUp({ state }: NodeStatus): boolean {
  return state === 'up';
}

function names(nodes: NodeStatus[]): string {
  return listed(
    nodes.map(({ name }) => name),
    MOST_NAMED,
  );
}

function subject(nodes: NodeStatus[]): string {
  return `${names(nodes)} ${nodes.length === 1 ? 'is' : 'are'}`;
}
