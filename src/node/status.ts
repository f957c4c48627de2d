import { listed } from '../base/text.js';
import { plural } from '../base/units.js';
import type { NodeRecord } from '../catalog/types.js';
import { formatAddress } from '../mcast/address.js';
import type { ClusterStatus, NodeStatus } from '../protocol/status.js';
import { type Context, contactOf, spaceOf } from './context.js';
import type { Census } from './healing/census.js';
import { tooFewNodes } from './ordering.js';
import { roomForFiles, roomForUploads, widthOn } from './placement.js';

const MOST_FILES_AT_RISK = 50;

/** `hasQuorum`: this node leads, and a majority has just said so. */
export function clusterStatus(
  context: Context,
  hasQuorum: boolean,
  census: Census,
  bytesPerSecond: number,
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
  const isWhole = writable && packs.degraded === 0;
  const reported = (field: 'creatingShards' | 'surplusShards'): number =>
    presence.upNodes().reduce((sum, { id }) => sum + (presence.reportOf(id)?.[field] ?? 0), 0);
  const isRepairing = packsLeft > 0 && bytesPerSecond > 0;
  return {
    health: !hasQuorum || packs.unavailable > 0 ? 'unavailable' : isWhole ? 'healthy' : 'degraded',
    writable,
    leader: nodes.find(({ role }) => role === 'leader')?.name ?? null,
    tolerates: Math.max(0, census.margin ?? Math.min(policy.m, takers.length - 1)),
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
    filesAtRisk: filesAtRisk(context, census),
    code: { setting: catalog.settings.get('code'), k, m: policy.m },
    nodes,
    warnings: [
      refusal,
      ...dataWarnings(context, census),
      seatWarning(nodes),
      ...networkWarnings(
        context,
        nodes.filter((node) => !isDown(node)),
      ),
    ].filter((warning) => warning !== undefined),
  };
}

function filesAtRisk({ catalog }: Context, { worst }: Census): ClusterStatus['filesAtRisk'] {
  const files = new Map<string, number>();
  for (const { number, margin } of worst) {
    for (const path of catalog.tree.pathsUsing(number, MOST_FILES_AT_RISK - files.size))
      if (!files.has(path)) files.set(path, Math.max(-1, margin));
  }
  return [...files].map(([path, tolerates]) => ({ path, tolerates }));
}

function dataWarnings({ catalog }: Context, census: Census): (string | undefined)[] {
  const { packs, margin, missedNodes, exposedPacks, keepsZones } = census;
  const { m } = catalog.codePolicy();
  const missed = catalog.roster
    .nodes()
    .flatMap(({ id, name }) => (missedNodes.has(id) ? [name] : []));
  const hasZones = catalog.roster.activeNodes().some(({ zone }) => zone !== '');
  return [
    packs.unavailable > 0
      ? `${plural(packs.unavailable, 'pack')} cannot be read. ${missed.length > 0 ? `Switch on ${missed.length > 1 ? 'some of ' : ''}${listed(missed)}.` : 'Too many of their shards are lost: fetch what you can, and store the files again or remove them.'}`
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
  const [address] = contactOf(context, node.key).addresses;
  const seat = consensus.voters.includes(node.id) ? 'voter' : 'learner';
  return {
    name: node.name,
    state: isUp ? 'up' : 'down',
    role: hasQuorum && node.id === context.id ? 'leader' : seat,
    ...spaceOf(context, node, stored),
    zone: node.zone,
    storedBytes: stored.get(node.id) ?? 0,
    draining: node.standing === 'draining',
    saidGoodbye: !isUp && node.saidGoodbye,
    scrub: report?.scrub,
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
  const stuck = names(nodes, (node) => node.draining && node.role !== 'learner');
  const missed = names(nodes, (node) => isDown(node) && !node.draining);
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
