import { listed } from '../base/text.js';
import { formatDuration, MINUTE_MS, plural } from '../base/units.js';
import type { NodeRecord } from '../catalog/types.js';
import { View } from '../catalog/view.js';
import { formatAddress } from '../mcast/address.js';
import {
  type ClusterStatus,
  hasSeat,
  MOST_COUNTED_FILES,
  type Needed,
  type NodeStatus,
} from '../protocol/status.js';
import { contactOf, type Context, spaceOf } from './context.js';
import { type Census, failuresSince } from './healing/census.js';
import { neededNodes } from './needed.js';
import { catalogCopies, tooFewNodes } from './ordering.js';
import { roomForFiles, roomForUploads, widthOn } from './placement.js';
import { describeNeeded, type Facts, verdictOf } from './verdict.js';

const MOST_FILES_AT_RISK = 50;
const NOTABLE_SKEW_MS = 5 * MINUTE_MS;

/** `hasQuorum`: this node leads, and a majority has just said so. */
export function clusterStatus(
  context: Context,
  hasQuorum: boolean,
  census: Census,
  bytesPerSecond: number,
  view: View | undefined,
): ClusterStatus {
  const { catalog, presence } = context;
  const stored = catalog.packs.storedBytesByNode();
  const nodes = catalog.roster.nodes().map((node) => nodeStatus(context, node, stored, hasQuorum));
  const takers = presence.upNodes().filter(({ standing }) => standing === 'active');
  const { packs, packsLeft, bytesLeft, packsWaiting } = census;
  const policy = catalog.codePolicy();
  const k = Math.max(0, widthOn(takers, policy).k);
  const refusal = hasQuorum
    ? tooFewNodes(context)
    : noQuorum(nodes, context.consensus.voters.length);
  const writable = refusal === undefined;
  const uncounted = failuresSince(context, census);
  const needed = neededNodes(context, hasQuorum, census);
  const isWhole = writable && packs.degraded + uncounted === 0;
  const reported = (field: 'creatingShards' | 'surplusShards'): number =>
    presence.upNodes().reduce((sum, { id }) => sum + (presence.reportOf(id)?.[field] ?? 0), 0);
  const isRepairing = packsLeft > 0 && bytesPerSecond > 0;
  const facts: Facts = {
    health: !hasQuorum || packs.unavailable > 0 ? 'unavailable' : isWhole ? 'healthy' : 'degraded',
    writable,
    leader: nodes.find(({ role }) => role === 'leader')?.name ?? null,
    tolerates: Math.max(
      0,
      Math.min(
        (census.margin ?? Math.min(policy.m, takers.length - 1)) - uncounted,
        presence.upMembers().length - 1,
        isCatalogScarce(context) ? catalogCopies(context) - 1 : Infinity,
      ),
    ),
    survivesZoneOutage: nodes.some(({ zone }) => zone !== '')
      ? census.keepsZones && census.exposedPacks === 0
      : undefined,
    logicalBytes: catalog.tree.stat('/').size,
    storedBytes: [...stored.values()].reduce((sum, bytes) => sum + bytes, 0),
    availableBytes: roomForFiles(
      takers.map((node) => roomForUploads(spaceOf(context, node, stored))),
      { ...policy, mostK: k },
    ),
    packs,
    margins: [...census.margins]
      .sort(([a], [b]) => a - b)
      .map(([tolerates, count]) => ({ tolerates, packs: count })),
    lostPacks: census.lostPacks,
    ...countUnreadable(context, census),
    recounting: uncounted > 0,
    needed,
    shards: {
      ...census.shards,
      creating: reported('creatingShards'),
      surplus: reported('surplusShards'),
    },
    repair: {
      packsLeft,
      bytesLeft,
      packsWaiting,
      bytesPerSecond: isRepairing ? bytesPerSecond : 0,
      secondsLeft: isRepairing ? Math.ceil(bytesLeft / bytesPerSecond) : undefined,
    },
    filesAtRisk: filesAtRisk(context, census, view),
    code: { setting: catalog.settings.get('code'), k, m: policy.m },
    protocol: {
      level: catalog.agreement.level,
      waitsFor: catalog.agreement
        .lacking(Math.max(...nodes.map(({ protocol }) => protocol.newest)))
        .map(({ name }) => name),
    },
    nodes,
    warnings: [
      refusal,
      ...dataWarnings(context, census, needed.files),
      catalogWarning(context),
      seatWarning(nodes),
      clockWarning(context),
      ...networkWarnings(
        context,
        nodes.filter((node) => !isDown(node)),
      ),
    ].filter((warning) => warning !== undefined),
  };
  return { verdict: verdictOf(facts), ...facts };
}

export function countUnreadable(
  { catalog }: Context,
  { unreadable, packs }: Census,
): Pick<ClusterStatus, 'unreadableFiles' | 'unreadableFilesCapped'> {
  const paths = new Set<string>();
  for (const number of unreadable) {
    for (const path of catalog.tree.pathsUsing(number, MOST_COUNTED_FILES + 1)) paths.add(path);
    if (paths.size > MOST_COUNTED_FILES) break;
  }
  return {
    unreadableFiles: Math.min(paths.size, MOST_COUNTED_FILES),
    unreadableFilesCapped: paths.size > MOST_COUNTED_FILES || packs.unavailable > unreadable.length,
  };
}

/** Storage-only nodes have raised m beyond what the members can match. */
function isCatalogScarce(context: Context): boolean {
  const { catalog } = context;
  return (
    catalogCopies(context) <= catalog.codePolicy().m &&
    catalog.roster.nodes().some(({ role }) => role === 'storage')
  );
}

export function catalogWarning(context: Context): string | undefined {
  if (!isCatalogScarce(context)) return undefined;
  const [copies, { m }] = [catalogCopies(context), context.catalog.codePolicy()];
  return `The catalog is on only ${plural(copies, 'node')}, and without it no file can be read. To survive any ${plural(m, 'failure')}, add ${m + 1 - copies} that ${m === copies ? 'is' : 'are'} not storage-only.`;
}

function clockWarning({ presence, time }: Context): string | undefined {
  const wrong = presence.upNodes().flatMap(({ id, name }) => {
    const skewMs = time.skewMs(id);
    return Math.abs(skewMs) > NOTABLE_SKEW_MS
      ? `${name} (${formatDuration(Math.abs(skewMs))} ${skewMs > 0 ? 'ahead' : 'behind'})`
      : [];
  });
  return wrong.length > 0
    ? `These clocks differ from the cluster's time, which is that of most members: ${listed(wrong)}.`
    : undefined;
}

/** Only those that the caller may read. */
function filesAtRisk(
  { catalog }: Context,
  { worst }: Census,
  view: View | undefined,
): ClusterStatus['filesAtRisk'] {
  const files = new Map<string, number>();
  for (const { number, margin } of worst) {
    for (const path of catalog.tree.pathsUsing(number, MOST_FILES_AT_RISK - files.size))
      if (!files.has(path) && view?.mayRead(path)) files.set(path, Math.max(-1, margin));
  }
  return [...files].map(([path, tolerates]) => ({ path, tolerates }));
}

function dataWarnings(
  { catalog }: Context,
  census: Census,
  needed: Needed | undefined,
): (string | undefined)[] {
  const { packs, margin, exposedPacks, keepsZones } = census;
  const { m } = catalog.codePolicy();
  const hasZones = catalog.roster.activeNodes().some(({ zone }) => zone !== '');
  return [
    packs.unavailable > 0
      ? `${plural(packs.unavailable, 'pack')} cannot be read. ${needed ? `Switch on ${describeNeeded(needed)}.` : 'Too many of their shards are lost: fetch what you can, and store the files again or remove them.'}`
      : undefined,
    census.lostOldPacks > 0
      ? `${plural(census.lostOldPacks, 'pack')} that only old versions and removed files use cannot be read any more.`
      : undefined,
    m === 0
      ? 'New data has no redundancy: one failed disk loses it. Add a node, or set a code with parity.'
      : undefined,
    margin !== undefined && margin < m && packs.degraded + packs.unavailable === 0
      ? `Some data has less parity than new data gets, and survives ${plural(margin, 'failure')} until it has been coded again.`
      : undefined,
    hasZones && m > 0 && !keepsZones
      ? `The zones are too few or too uneven to keep each within ${plural(m, 'shard')} of a pack: the outage of one zone can make data unreadable. Add nodes in other zones.`
      : undefined,
    keepsZones && exposedPacks > 0
      ? `${plural(exposedPacks, 'pack')} would not yet survive the outage of one zone.`
      : undefined,
  ];
}

function nodeStatus(
  context: Context,
  node: NodeRecord,
  stored: Map<number, number>,
  hasQuorum: boolean,
): NodeStatus {
  const { presence, consensus } = context;
  const isUp = presence.isUp(node.id);
  const report = isUp ? presence.reportOf(node.id) : undefined;
  const vitals = isUp ? presence.vitalsOf(node.id) : undefined;
  const [address] = contactOf(context, node.key).addresses;
  const seat = consensus.voters.includes(node.id)
    ? 'voter'
    : node.role === 'storage'
      ? 'storage'
      : 'learner';
  return {
    name: node.name,
    state: isUp ? 'up' : 'down',
    role: hasQuorum && node.id === context.id ? 'leader' : seat,
    ...spaceOf(context, node, stored),
    zone: node.zone,
    storedBytes: stored.get(node.id) ?? 0,
    draining: node.standing === 'draining',
    saidGoodbye: !isUp && node.saidGoodbye,
    version: vitals?.version ?? node.version ?? undefined,
    protocol: node.protocol,
    lastSeenMs: presence.lastSeenMs(node),
    load: vitals?.load,
    sentBytes: vitals?.sentBytes,
    receivedBytes: vitals?.receivedBytes,
    scrub: report?.scrub,
    collected: report?.collected,
    http: report?.http,
    address: address && formatAddress(address),
    offload: report?.offload,
    multicast: presence.upNodes().length > 1 ? report?.hearsMulticast : undefined,
    ignoredDatagrams: report?.ignoredDatagrams,
  };
}

function isDown({ state }: NodeStatus): boolean {
  return state === 'down';
}

function names(nodes: NodeStatus[], matches: (node: NodeStatus) => boolean): string {
  return listed(nodes.filter(matches).map(({ name }) => name));
}

function noQuorum(nodes: NodeStatus[], voterCount: number): string {
  const voters = nodes.filter(({ role }) => role === 'voter');
  const lacking = Math.floor(voterCount / 2) + 1 - voters.filter((voter) => !isDown(voter)).length;
  const remedy =
    lacking > 0
      ? `Switch on ${lacking} of ${names(voters, isDown)}. If they are gone for good, see "lanstore recover --help"`
      : 'An election is under way';
  return `There is no leader, so nothing can be written. ${remedy}.`;
}

function seatWarning(nodes: NodeStatus[]): string | undefined {
  const stuck = names(nodes, (node) => node.draining && hasSeat(node));
  const missed = names(nodes, (node) => isDown(node) && !node.draining && node.role !== 'storage');
  if (stuck === '' || missed === '') return undefined;
  return `With no learner to take it, ${stuck} cannot give up a seat until you switch on or remove ${missed}.`;
}

function networkWarnings({ catalog, presence }: Context, up: NodeStatus[]): (string | undefined)[] {
  const about = (who: string, what: string): string | undefined =>
    who === '' ? undefined : `${what}: ${who}.`;
  const offloadStates = new Set(up.map(({ offload }) => offload ?? 'on'));
  offloadStates.delete('on');
  const hearNewer = catalog.roster
    .nodes()
    .filter(({ id }) => presence.reportOf(id)?.newerDatagrams);
  return [
    about(
      names(up, ({ multicast }) => multicast === false),
      'Multicast does not reach these nodes, so they use unicast',
    ),
    ...[...offloadStates].slice(0, 8).map((state) =>
      about(
        names(up, ({ offload }) => offload === state),
        `UDP offload is ${state}. These nodes use plain datagrams and more CPU`,
      ),
    ),
    about(
      listed(hearNewer.map(({ name }) => name)),
      'These nodes ignore datagrams of a later LanStore release',
    ),
  ];
}
