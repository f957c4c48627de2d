/** The warnings of a status: one for each thing that needs attention, where verdict.ts words only the worst. */
import { listedNames } from '../../base/text.js';
import { formatDuration, MINUTE_MS, plural } from '../../base/values/units.js';
import {
  type ClusterStatus,
  isVoting,
  lacks,
  type Needed,
  type NodeStatus,
  type WriteNeed,
} from '../../protocol/status.js';
import { describeDisks, hasStoppedLog } from '../disk/disk-messages.js';
import type { ClusterView } from '../log/cluster-view.js';
import type { MetadataState } from '../peers/presence.js';
import { defaultLayout } from '../placement/cluster-layout.js';
import type { HealthScan } from '../repair/health-scan.js';
import { catalogCopies } from '../writes/acknowledgement.js';
import { describeChoice } from '../writes/admission.js';
import { describeNeededDisks, replacedMemberWarning, withoutReplaced } from './replaced-nodes.js';
import {
  applicable,
  describeNeeded,
  describeUnreadable,
  isUp,
  parityAdvice,
  type Sentence,
  type UnreadableCounts,
} from './verdict.js';

/** A node's clock is warned of when it differs from the cluster's time by more than this. */
const NOTABLE_SKEW_MS = 5 * MINUTE_MS;

/** `needed` are the nodes that unreadable files wait for. */
export function warningsOf(
  parts: ClusterView,
  healthScan: HealthScan,
  nodes: NodeStatus[],
  needed: Needed | undefined,
  counts: UnreadableCounts,
): Sentence[] {
  return [
    ...dataWarnings(parts, healthScan, needed, describeNeededDisks(needed, nodes), counts),
    ...describeDisks(nodes),
    ...metadataWarnings(parts),
    countingWarning(parts),
    catalogWarning(parts),
    zoneWarning(nodes),
    drainWarning(nodes, healthScan),
    voterWarning(withoutReplaced(nodes)),
    replacedMemberWarning(nodes),
    clockWarning(parts),
    ...networkWarnings(parts, nodes.filter(isUp)),
  ];
}

function metadataWarnings(parts: ClusterView): Sentence[] {
  const about = (state: keyof MetadataState, what: string): Sentence =>
    aboutNodes(listedNames(namesInState(parts, state)), what);
  return [
    about(
      'seesFork',
      'The members hold two different histories, and files of one are missing in the other. Switch on the voters of both. If this lasts, see docs/metadata.md. These have found it out',
    ),
    about(
      'isMerging',
      'These members have yet to bring over the files that only their earlier catalogs know',
    ),
    about(
      'isDisputed',
      'The catalogs of these members differ from another, and too few are on to tell which is right',
    ),
    about('isRebuilding', 'These members have no sound catalog, and take one from another member'),
    about(
      'hasForgotten',
      'These members were damaged or put back to an earlier state, and have no vote until a leader has brought them up to date',
    ),
  ];
}

/** The nodes that are up and whose log or catalog is in this state. */
export function namesInState({ presence }: ClusterView, state: keyof MetadataState): string[] {
  return presence.upNodes().flatMap(({ id, name }) => (presence.metadataOf(id)[state] ? name : []));
}

function aboutNodes(who: string, what: string): Sentence {
  return who !== '' && `${what}: ${who}.`;
}

function countingWarning({ presence }: ClusterView): Sentence {
  const who = presence
    .upNodes()
    .flatMap(({ id, name }) => (presence.isMissingShards(id) ? name : []));
  return (
    who.length > 0 &&
    `Shard files have vanished from ${listedNames(who)}. Until they are counted, the margin assumes that all there are gone.`
  );
}

/** Whether packs have been unreadable ever since a recovery that warned that its catalog was too old for them. */
export function isOutdatedRecovery({ catalog }: ClusterView, { packs }: HealthScan): boolean {
  return (
    packs.unavailable > 0 &&
    catalog.events.latest(['recovery-loss', 'data-readable']) === 'recovery-loss'
  );
}

/** Whether storage-only nodes have raised m so far that there are too few members for m+1 copies of the catalog. */
export function isCatalogScarce(parts: ClusterView): boolean {
  const { catalog } = parts;
  return (
    catalogCopies(parts) <= catalog.margin &&
    catalog.nodes.enrolled().some(({ role }) => role === 'storage')
  );
}

export function catalogWarning(parts: ClusterView): string | undefined {
  if (!isCatalogScarce(parts)) return undefined;
  return describeScarceCatalog(catalogCopies(parts), parts.catalog.margin);
}

export function describeScarceCatalog(copies: number, m: number): string {
  return `The catalog is on only ${plural(copies, 'node')}, and without it no file can be read. To survive any ${plural(m, 'failure')}, add ${m + 1 - copies} that ${m === copies ? 'is' : 'are'} not storage-only.`;
}

/** The zone of all the members that are up, if they share one. */
export function zoneOfCatalog(nodes: NodeStatus[]): string | undefined {
  const members = nodes.filter((node) => isUp(node) && node.role !== 'storage');
  const [zone, ...others] = new Set(members.map((node) => node.zone));
  return zone === '' || others.length > 0 ? undefined : zone;
}

/** A cluster that has only one zone gets the warning about too few zones instead. */
function zoneWarning(nodes: NodeStatus[]): Sentence {
  const zone = zoneOfCatalog(nodes);
  if (zone === undefined || nodes.every((node) => node.zone === zone)) return undefined;
  return `All nodes that are up and keep the catalog are in the zone ${zone}, and without them no file can be read. Switch on or add one in another zone that is not storage-only.`;
}

function drainWarning(nodes: NodeStatus[], { strandedPacks }: HealthScan): Sentence {
  const who = names(nodes, ({ draining, storedBytes }) => draining && storedBytes > 0);
  if (strandedPacks === 0 || who === '') return undefined;
  return `${plural(strandedPacks, 'pack')} cannot leave ${who} for now.`;
}

function clockWarning({ presence, time }: ClusterView): Sentence {
  const wrong = presence.upNodes().flatMap(({ id, name }) => {
    const skewMs = time.skewMs(id);
    return Math.abs(skewMs) > NOTABLE_SKEW_MS
      ? `${name} (${formatDuration(Math.abs(skewMs))} ${skewMs > 0 ? 'ahead' : 'behind'})`
      : [];
  });
  return (
    wrong.length > 0 &&
    `These clocks differ from the cluster's time, which is that of most members: ${listedNames(wrong)}.`
  );
}

function dataWarnings(
  parts: ClusterView,
  healthScan: HealthScan,
  needed: Needed | undefined,
  neededDisks: string | undefined,
  counts: UnreadableCounts,
): Sentence[] {
  const { catalog } = parts;
  const { packs, margin, exposedPacks, keepsZones } = healthScan;
  const m = catalog.margin;
  const activeCount = catalog.nodes.active().length;
  const whose = counts.unreadableFiles === 1 ? 'its' : 'their';
  const hasZones = catalog.nodes.active().some(({ zone }) => zone !== '');
  return [
    packs.unavailable > 0 &&
      `${describeUnreadable(counts)}. ${isOutdatedRecovery(parts, healthScan) ? `The catalog that the cluster was recovered from is older than ${whose} shards.` : neededDisks ? `That takes ${neededDisks}.` : needed ? `Switch on ${describeNeeded(needed, Infinity)}.` : `Too many of ${whose} shards are lost: fetch what you can, and store the files again or remove them.`}`,
    healthScan.lostOldPacks > 0 &&
      `${plural(healthScan.lostOldPacks, 'pack')} that only old versions and removed files use cannot be read any more.`,
    m === 0 &&
      `New data has no redundancy: one failed disk loses it. ${parityAdvice(catalog.settings.get('code'), activeCount)}`,
    margin !== undefined &&
      margin < m &&
      packs.degraded + packs.unavailable === 0 &&
      `Some data has less parity than new data gets, and survives ${plural(margin, 'failure')} until it has been coded again. That takes at least ${m + 1} nodes with room for it, and may wait an hour for nodes that are off or full.`,
    hasZones &&
      m > 0 &&
      !keepsZones &&
      `The zones are too few or too uneven to keep each within ${plural(defaultLayout(catalog).code.m, 'shard')} of a pack: the outage of one zone can make data unreadable. Add nodes in other zones.`,
    keepsZones &&
      exposedPacks > 0 &&
      `${plural(exposedPacks, 'pack')} would not yet survive the outage of one zone.`,
  ];
}

function names(nodes: NodeStatus[], matches: (node: NodeStatus) => boolean): string {
  return listedNames(nodes.filter(matches).map(({ name }) => name));
}

export function describeNoLeader(
  writeNeeds: WriteNeed[],
  { quorum, writes }: ClusterStatus['needed'],
  ofDisks?: string,
): string {
  if (ofDisks !== undefined) return `There is no leader, so nothing can be written: ${ofDisks}`;
  const needed = quorum ?? writes;
  const remedy = lacks({ writeNeeds }, 'votes')
    ? 'Too many voters have been removed: see "lanstore recover --help".'
    : needed
      ? `Switch on ${describeChoice(needed)}. If ${needed.of.length === 1 ? 'it is' : 'they are'} gone for good, see "lanstore recover --help".`
      : 'An election is under way.';
  const rest = lacks({ writeNeeds }, 'shards')
    ? ' Writes also need more nodes, or a code with fewer parity shards.'
    : '';
  return `There is no leader, so nothing can be written. ${remedy}${rest}`;
}

function voterWarning(nodes: NodeStatus[]): Sentence {
  const stuck = names(nodes, (node) => node.draining && isVoting(node));
  const others = nodes.filter((node) => !node.draining && node.role !== 'storage');
  const off = names(others, (node) => !isUp(node));
  const stopped = names(others, hasStoppedLog);
  const remedies = applicable(
    off !== '' && `switch on or remove ${off}`,
    stopped !== '' && `free or mend the disk of ${stopped}`,
  );
  if (stuck === '' || remedies.length === 0) return undefined;
  return `With no learner to take it, ${stuck} cannot give up a seat until you ${remedies.join(', and ')}.`;
}

function networkWarnings({ catalog, presence }: ClusterView, up: NodeStatus[]): Sentence[] {
  const offloadStates = new Set(up.map(({ offload }) => offload ?? 'on'));
  offloadStates.delete('on');
  const hearNewer = catalog.nodes
    .enrolled()
    .filter(({ id }) => presence.reportOf(id)?.newerDatagrams);
  return [
    aboutNodes(
      names(up, ({ multicast }) => multicast === false),
      'Multicast does not reach these nodes, so they use unicast',
    ),
    ...[...offloadStates].slice(0, 8).map((state) =>
      aboutNodes(
        names(up, ({ offload }) => offload === state),
        `UDP offload is ${state}. These nodes use plain datagrams and more CPU`,
      ),
    ),
    aboutNodes(
      listedNames(hearNewer.map(({ name }) => name)),
      'These nodes ignore datagrams of a later LanStore release',
    ),
  ];
}
