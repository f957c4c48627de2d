/** Puts a status into plain words, as a pure function: whether the data is safe, and what to do if it is not. */
import { compareNames, listed, listedBest, listedNames } from '../../base/text.js';
import { formatDuration, formatSize, plural, SECOND_MS } from '../../base/values/units.js';
import {
  type ClusterStatus,
  isDrained,
  isVoting,
  lacks,
  type Needed,
  type NodeStatus,
  tightestNeed,
  type Verdict,
  type WriteNeed,
} from '../../protocol/status.js';
import { describeDisks, hasStoppedLog, summarizeDisks } from '../disk/disk-messages.js';
import { MIN_FREE_BYTES } from '../placement/space.js';
import { isRefusing } from '../writes/admission.js';
import { describeAlways } from './always-status.js';

/** How many machines a sentence names. */
const MAX_NAMED = 4;
/** How many are named when all of them must be switched on. A warning has the full list. */
const MAX_NAMED_TO_START = 16;
/** The disks count as nearly full when this share of the room for files is used. */
const NEARLY_FULL = 0.9;
const FREE_SPACE_ADVICE =
  'Add a machine, raise --capacity, or remove files and shorten trash.keep and versions.keep.';

const TOO_FEW_ADVICE = 'Add machines, or set a code with fewer parity shards.';
/** The machines that count towards each need of a write. */
const GROUPS: Record<WriteNeed['kind'], string> = {
  shards: 'take data',
  catalog: 'keep the catalog',
  votes: 'vote',
  room: 'have room',
};

/** A sentence of a message. `false` and `undefined` stand for one that does not apply. */
export type Sentence = string | false | undefined;

export function applicable(...sentences: Sentence[]): string[] {
  return sentences.filter((sentence) => typeof sentence === 'string');
}

export type StatusFacts = Omit<ClusterStatus, 'verdict'>;

/** The first check that finds something gives the verdict, so they are ordered from worst to mildest. */
export function verdictOf(facts: StatusFacts): Verdict {
  const worst =
    outdatedRecovery(facts) ??
    unreadable(facts) ??
    disksStopWrites(facts) ??
    noQuorum(facts) ??
    writesRefused(facts) ??
    noMargin(facts) ??
    full(facts) ??
    forked(facts) ??
    disputed(facts) ??
    degraded(facts) ??
    stuckDrain(facts) ??
    noParity(facts) ??
    badDisks(facts) ??
    fillingUp(facts) ??
    safe(facts);
  // Disk faults are added to every verdict, since they may be its cause.
  const { always, writable, packs } = facts;
  const ofAlways = always && (!writable || packs.unavailable > 0) && describeAlways(always);
  return verdict(
    worst.level,
    worst.headline,
    worst.advice,
    ofAlways,
    ...describeDisks(facts.nodes),
  );
}

/** `pc-07 or pc-11`, `pc-07 and pc-11`, or `any 2 of pc-03, pc-07 and pc-11`. */
export function describeNeeded({ count, of }: Needed, most = MAX_NAMED_TO_START): string {
  // Any `count` of them will do, so the list may be cut anywhere after that many.
  const shown = of.slice(0, Math.max(count, MAX_NAMED)).sort(compareNames);
  if (count > most) return `${listedBest(of.slice(0, count), most)} (see the warnings)`;
  if (count === shown.length) return listed(shown, most);
  if (count === 1) return `${shown.slice(0, -1).join(', ')} or ${shown.slice(-1).join('')}`;
  return `any ${count} of ${listed(shown)}`;
}

/** Advises how to give new data parity. That takes a second machine, which is all that the code `auto` needs. */
export function parityAdvice(setting: string, activeMachines: number): string {
  if (setting === 'auto') return 'Add a machine.';
  return activeMachines > 1
    ? 'Set a code with parity.'
    : 'Add a machine, and then set a code with parity.';
}

function verdict(level: Verdict['level'], headline: string, ...advice: Sentence[]): Verdict {
  return { level, headline, advice: advice.filter(Boolean).join(' ') };
}

/**
 * For a trouble that switching machines on would end. Nothing excuses the machines that are to stay on, or the folders
 * that rely on them.
 */
function expectedAtNight({ inOpenHours, nodes, always }: StatusFacts): Sentence {
  if (inOpenHours !== false || nodes.every((node) => isUp(node) || node.alwaysOn)) return false;
  const failsAlways = always && (!always.writable || always.tolerates < 0);
  return `It is outside the open hours, so this is expected${failsAlways ? ', except in folders with the policy always' : ''}.`;
}

export type UnreadableCounts = Pick<
  StatusFacts,
  'unreadableFiles' | 'unreadableFilesCapped' | 'files'
>;

/** Says what is unreadable. Only for a cluster that has unavailable packs. */
export function describeUnreadable(facts: UnreadableCounts): string {
  const count = facts.files?.unreadable ?? facts.unreadableFiles;
  const isCapped = facts.files ? facts.files.isEstimate : facts.unreadableFilesCapped;
  if (count > 0)
    return `${isCapped ? (facts.files ? 'About ' : 'At least ') : ''}${plural(count, 'file')} ${count === 1 ? 'is' : 'are'} unreadable`;
  return isCapped
    ? 'Some data is unreadable'
    : 'Some old versions, removed files or unfinished uploads are unreadable';
}

function outdatedRecovery(facts: StatusFacts): Verdict | undefined {
  if (!facts.outdatedRecovery) return undefined;
  const members = facts.nodes.filter((node) => !isUp(node) && node.role !== 'storage');
  return verdict(
    'danger',
    `${describeUnreadable(facts)}: the cluster was recovered from an outdated catalog`,
    'Their shards were compacted, recoded, moved or collected later, and a newer catalog knows where to.',
    members.length > 0 &&
      `If one of ${names(members)} ran later, start it, or a newer copy of its data folder: it brings back what it knows.`,
    'If you have a newer copy of the folder that was recovered, stop that node and run "lanstore recover --force" on the copy, which gives up the changes since.',
    'With no newer catalog, store those files again or remove them.',
    facts.needed.files &&
      `Other files may only need ${describeNeeded(facts.needed.files)} to be switched on.`,
    !facts.writable && `Nothing can be written either${whyUnwritable(facts)}.`,
  );
}

function disksStopWrites(facts: StatusFacts): Verdict | undefined {
  const { writable, leader, nodes, needed, writeNeeds = [] } = facts;
  const unmet = writeNeeds.flatMap(({ kind, up, count }) => (up < count ? kind : []));
  const isLacked = (node: NodeStatus): boolean =>
    (unmet.includes('shards') && !node.draining) ||
    (unmet.includes('catalog') && node.role !== 'storage') ||
    (unmet.includes('votes') && isVoting(node));
  const stopped = nodes.filter((node) => hasStoppedLog(node) && isLacked(node));
  if (writable || stopped.length === 0) return undefined;
  const instead = needed.quorum ?? needed.writes;
  return verdict(
    'danger',
    `${leader === null ? 'No quorum, so nothing can be written' : 'Writes are refused'}: ${summarizeDisks(stopped)}`,
    'Files can still be read.',
    instead && `Writes also come back if you switch on ${describeNeeded(instead)}.`,
  );
}

function badDisks(facts: StatusFacts): Verdict | undefined {
  const summary = summarizeDisks(facts.nodes);
  if (summary === '') return undefined;
  return verdict('warning', `T${summary.slice(1)}: ${describeMargin(facts)}`, writeMargin(facts));
}

function unreadable(facts: StatusFacts): Verdict | undefined {
  const { packs, needed } = facts;
  if (packs.unavailable === 0) return undefined;
  const what = describeUnreadable(facts);
  const hasLoss = facts.lostPacks > 0;
  return verdict(
    'danger',
    needed.files
      ? `${what}: switch on ${describeNeeded(needed.files)}${hasLoss ? ' to get some back' : ''}`
      : `${what}: too many shards are lost`,
    !hasLoss && expectedAtNight(facts),
    hasLoss
      ? 'Some shards are damaged or were on removed machines. Fetch what you can, and store those files again or remove them.'
      : `Nothing ${facts.lostOldPacks ? 'more ' : ''}is lost as long as the disks of the machines that are off are sound.`,
    !facts.writable &&
      `${facts.always?.writable ? 'Most folders cannot' : 'Nothing can'} be written either${whyUnwritable(facts)}.`,
    !facts.writable && beyondSwitchingOn(facts),
  );
}

/** Says what writes would still lack with every machine on. */
function beyondSwitchingOn(facts: StatusFacts): Sentence {
  if (lacks(facts, 'shards')) return `Writes need more machines as well. ${TOO_FEW_ADVICE}`;
  return lacks(facts, 'room') && `The cluster is full as well. ${FREE_SPACE_ADVICE}`;
}

function whyUnwritable({ leader, needed }: StatusFacts): string {
  if (needed.quorum) return `: for a quorum, switch on ${describeNeeded(needed.quorum)}`;
  if (needed.writes) return `: for that, switch on ${describeNeeded(needed.writes)}`;
  return leader === null ? ', since there is no leader' : '';
}

function noQuorum(facts: StatusFacts): Verdict | undefined {
  const { leader, needed } = facts;
  if (leader !== null) return undefined;
  const rest = beyondSwitchingOn(facts);
  if (lacks(facts, 'votes'))
    return verdict(
      'danger',
      'No quorum, so nothing can be written: too many voters have been removed',
      'Files can still be read. See "lanstore recover --help".',
    );
  if (needed.quorum)
    return verdict(
      'danger',
      `No quorum, so nothing can be written: switch on ${describeNeeded(needed.quorum)}`,
      expectedAtNight(facts),
      `Files can still be read. If ${needed.quorum.of.length === 1 ? 'that machine is' : 'those machines are'} gone for good, see "lanstore recover --help".`,
      rest,
    );
  return verdict(
    'danger',
    `No leader, so nothing can be written${needed.writes ? `: switch on ${describeNeeded(needed.writes)}` : ''}`,
    'An election takes a few seconds. If this lasts, check that the voters reach each other, or see "lanstore recover --help".',
    rest,
  );
}

function writesRefused(facts: StatusFacts): Verdict | undefined {
  const { writable, needed, code, writeNeeds = [] } = facts;
  if (writable) return undefined;
  const reasons = writeNeeds.filter(isRefusing).map(({ kind, count, up }) => {
    const what = kind === 'shards' ? 'New data' : 'The name of a new file';
    return `${what} must survive ${plural(kind === 'shards' ? (code.margin ?? code.m) : count - 1, 'failure')}, which takes ${plural(count, 'machine')} that ${GROUPS[kind]}, and ${up} ${up === 1 ? 'is' : 'are'} up.`;
  });
  return verdict(
    'danger',
    `Writes are refused${facts.always?.writable ? ' in most folders' : ''}: ${needed.writes ? `switch on ${describeNeeded(needed.writes)}` : 'there are too few machines'}`,
    needed.writes && expectedAtNight(facts),
    ...reasons,
    needed.writes ? beyondSwitchingOn(facts) : TOO_FEW_ADVICE,
    facts.packs.total > 0 && `Files can still be read, and ${describeMargin(facts)}.`,
  );
}

function noMargin(facts: StatusFacts): Verdict | undefined {
  if (facts.tolerates > 0) return undefined;
  if (isDegraded(facts))
    return verdict(
      'danger',
      facts.recounting
        ? 'At risk: files may be unreadable, and are being counted'
        : 'At risk: one more failure makes files unreadable',
      ...repairAdvice(facts),
    );
  return verdict(
    facts.packs.total > 0 || isFull(facts) ? 'danger' : 'warning',
    'No redundancy: one failed disk can lose data',
    redundancyAdvice(facts),
    isFull(facts) && `The cluster is full as well. ${FREE_SPACE_ADVICE}`,
  );
}

function redundancyAdvice({ code, nodes }: StatusFacts): string {
  const active = nodes.filter(({ draining }) => !draining);
  const members = active.filter(({ role }) => role !== 'storage');
  if (code.m === 0) return parityAdvice(code.setting, active.length);
  if (members.length < 2)
    return 'Only one machine keeps the catalog. Add one that is not storage-only.';
  return 'Data that was stored without parity gets it in the background, if there is room.';
}

function full(facts: StatusFacts): Verdict | undefined {
  if (!isFull(facts)) return undefined;
  return verdict(
    'danger',
    'The disks are full: no more files fit',
    facts.needed.writes && `For room, switch on ${describeNeeded(facts.needed.writes)}.`,
    FREE_SPACE_ADVICE,
    `Files can still be read, and ${describeMargin(facts)}.`,
  );
}

function forked(facts: StatusFacts): Verdict | undefined {
  if (!facts.forked) return undefined;
  return verdict(
    'warning',
    'Some files may be missing: members have held different histories',
    'They are brought over once one side has a leader. If this lasts, see the warnings and docs/metadata.md.',
  );
}

function disputed({ disputedCatalogs, nodes }: StatusFacts): Verdict | undefined {
  if (!disputedCatalogs) return undefined;
  const off = nodes.filter((node) => !isUp(node) && node.role !== 'storage');
  return verdict(
    'warning',
    'One member may give wrong answers: the catalogs differ',
    off.length > 0
      ? `Another member can tell which is right. Switch on ${describeNeeded({ count: 1, of: off.map(({ name }) => name) })}, or remove those that are gone for good.`
      : 'The members are finding out which is right.',
  );
}

function degraded(facts: StatusFacts): Verdict | undefined {
  if (!isDegraded(facts)) return undefined;
  const state = facts.repair.packsLeft > 0 ? 'Repairing' : 'Degraded';
  return verdict(
    'warning',
    `${state}: ${describeMargin(facts)}`,
    ...repairAdvice(facts),
    writeMargin(facts),
  );
}

function stuckDrain(facts: StatusFacts): Verdict | undefined {
  const { strandedPacks = 0, nodes } = facts;
  const draining = nodes.filter((node) => node.draining && node.storedBytes > 0);
  // The scan of a large catalog may be older than the end of a drain.
  if (strandedPacks === 0 || draining.length === 0) return undefined;
  const down = nodes.filter((node) => !node.draining && !isUp(node) && !node.full);
  return verdict(
    'warning',
    `${names(draining)} cannot be drained: ${describeMargin(facts)}`,
    `${plural(strandedPacks, 'pack')} can move nowhere: the other machines have no room, or an upload is unfinished.`,
    down.length > 0 && `Switch on ${names(down)}.`,
    `${FREE_SPACE_ADVICE} To call it off, run "lanstore node undrain NAME".`,
    writeMargin(facts),
  );
}

function noParity(facts: StatusFacts): Verdict | undefined {
  if (facts.code.m > 0) return undefined;
  return verdict(
    'warning',
    'No redundancy for new files: one failed disk loses them',
    parityAdvice(facts.code.setting, facts.nodes.filter(({ draining }) => !draining).length),
    writeMargin(facts),
  );
}

function fillingUp(facts: StatusFacts): Verdict | undefined {
  const { availableBytes, storedBytes, code, nodes } = facts;
  const fitBytes = (availableBytes * (code.k + code.m)) / Math.max(1, code.k);
  if (storedBytes > NEARLY_FULL * (storedBytes + fitBytes))
    return verdict(
      'warning',
      `The disks are nearly full: ${formatSize(availableBytes)} more fits`,
      FREE_SPACE_ADVICE,
      `The data is whole, and ${describeMargin(facts)}.`,
      writeMargin(facts),
    );
  const filled = nodes.filter((node) => isUp(node) && !node.draining && node.full);
  if (filled.length === 0) return undefined;
  return verdict(
    'warning',
    `${namesWithVerb(filled)} full: ${describeMargin(facts)}`,
    'New data goes to the other machines. Free some disk there, or raise --capacity.',
    writeMargin(facts),
  );
}

/** Any warning, and any work that is left, rules out "Nothing to do". */
function safe(facts: StatusFacts): Verdict {
  const { nodes, repair, warnings, lostOldPacks = 0 } = facts;
  const down = nodes.filter((node) => !isUp(node));
  const draining = nodes.filter((node) => node.draining && !isDrained(node));
  const drained = nodes.filter((node) => node.draining && isDrained(node));
  const remarks = applicable(
    lostOldPacks > 0 &&
      'Some old versions or removed files are lost for good. Present files are whole.',
    down.length > 0 && `${namesWithVerb(down)} off, and no file depends on that.`,
    draining.length > 0 && `${namesWithVerb(draining)} being drained.`,
    drained.length > 0 && `${namesWithVerb(drained)} drained, and can be removed.`,
    repair.packsLeft > 0 && `Rebalancing has ${formatSize(repair.bytesLeft)} to go.`,
    writeMargin(facts),
    facts.survivesZoneOutage === false && 'The outage of a whole zone can make files unreadable.',
  );
  const otherwise = warnings.length > 0 ? 'See the warnings below.' : 'Nothing to do.';
  return verdict(
    'safe',
    `Safe: ${describeMargin(facts)}`,
    ...remarks,
    remarks.length === 0 && otherwise,
  );
}

/** Warns if writes would stop after fewer failures than the files survive. */
function writeMargin(facts: StatusFacts): Sentence {
  const need = tightestNeed(facts);
  if (!need || need.spare >= facts.tolerates) return false;
  const count = need.spare + 1;
  if (count < 1) return 'Too few machines have room for new data.';
  const who =
    need.kind === 'votes'
      ? plural(count, 'voter')
      : need.up === facts.nodes.filter(isUp).length
        ? plural(count, 'machine')
        : `${count} of the machines that ${GROUPS[need.kind]}`;
  return `Files would stay readable, but writes stop if ${who} ${count === 1 ? 'fails' : 'fail'}.`;
}

function repairAdvice(facts: StatusFacts): Sentence[] {
  const { nodes, repair, shards } = facts;
  const missed = nodes.filter((node) => !isUp(node) && node.storedBytes > 0);
  const { packsLeft, bytesLeft, secondsLeft, packsWaiting } = repair;
  const time =
    secondsLeft === undefined ? '' : `, about ${formatDuration(SECOND_MS * secondsLeft)}`;
  return [
    missed.length > 0 && shards.invalid === 0 && expectedAtNight(facts),
    missed.length > 0 && `Switch on ${names(missed, MAX_NAMED_TO_START)}.`,
    shards.invalid > 0 &&
      `${plural(shards.invalid, 'shard')} ${shards.invalid === 1 ? 'is' : 'are'} damaged.`,
    packsLeft > 0 && `Repair has ${formatSize(bytesLeft)} to go${time}.`,
    packsWaiting > 0 &&
      (missed.length > 0
        ? 'Repair waits for machines to return, or for room on others. If one is gone for good, run "lanstore node remove NAME".'
        : 'Repair needs room on a machine that has no shard of the same pack.'),
    packsLeft + packsWaiting === 0 && 'The cluster is working out what needs repair.',
  ];
}

function describeMargin({ tolerates }: StatusFacts): string {
  return tolerates > 0
    ? `any ${plural(tolerates, 'more machine')} can fail`
    : 'no more machines may fail';
}

function isDegraded({ packs, recounting }: StatusFacts): boolean {
  return packs.degraded > 0 || recounting;
}

function isFull({ availableBytes, nodes }: StatusFacts): boolean {
  return availableBytes < MIN_FREE_BYTES && nodes.some(({ load }) => load);
}

export function isUp({ state }: NodeStatus): boolean {
  return state === 'up';
}

function names(nodes: NodeStatus[], most = MAX_NAMED): string {
  return listedNames(
    nodes.map(({ name }) => name),
    most,
  );
}

function namesWithVerb(nodes: NodeStatus[]): string {
  return `${names(nodes)} ${nodes.length === 1 ? 'is' : 'are'}`;
}
