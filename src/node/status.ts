import { listed } from '../base/text.js';
import { plural } from '../base/units.js';
import type { NodeRecord } from '../catalog/types.js';
import { formatAddress } from '../mcast/address.js';
import type { Space } from '../persist/shard-store.js';
import type { ClusterStatus, NodeStatus } from '../protocol/status.js';
import { type Context, contactOf } from './context.js';
import { tooFewNodes } from './ordering.js';
import { roomForFiles } from './placement.js';

/** A node's own report if there is one, and otherwise what the catalog knows. */
export function spaceOf(
  { presence }: Context,
  node: NodeRecord,
  storedBytes: Map<number, number>,
): Space {
  const report = presence.reportOf(node.id);
  return {
    capacityBytes: report?.capacityBytes ?? node.capacityBytes,
    // A report may be a second older than the latest packs.
    usedBytes: Math.max(report?.usedBytes ?? 0, storedBytes.get(node.id) ?? 0),
  };
}

/** `hasQuorum`: this node leads, and a majority has just said so. */
export function clusterStatus(context: Context, hasQuorum: boolean): ClusterStatus {
  const { catalog, presence } = context;
  const stored = catalog.packs.storedBytesByNode();
  const nodes = catalog.roster.nodes().map((node) => nodeStatus(context, node, stored, hasQuorum));
  const up = nodes.filter(({ state }) => state === 'up');
  const { margin, ...packs } = catalog.packs.health(presence.downNodes().map(({ id }) => id));
  const policy = catalog.codePolicy();
  const availableBytes = roomForFiles(
    up.map((node) => node.capacityBytes - node.usedBytes),
    policy,
  );
  const refusal = hasQuorum ? tooFewNodes(context) : noQuorum(nodes);
  const writable = refusal === undefined;
  const isWhole = writable && packs.degraded === 0;
  return {
    health: !hasQuorum || packs.unavailable > 0 ? 'unavailable' : isWhole ? 'healthy' : 'degraded',
    writable,
    leader: nodes.find(({ role }) => role === 'leader')?.name ?? null,
    tolerates: margin ?? Math.min(policy.m, up.length - 1),
    logicalBytes: catalog.tree.stat('/').size,
    storedBytes: [...stored.values()].reduce((sum, bytes) => sum + bytes, 0),
    availableBytes,
    packs,
    code: {
      setting: catalog.settings.get('code'),
      k: Math.max(0, Math.min(policy.mostK, up.length - policy.m)),
      m: policy.m,
    },
    nodes,
    warnings: [
      refusal,
      packs.unavailable > 0
        ? `${plural(packs.unavailable, 'pack')} cannot be read. Switch on ${names(nodes, isDown)}.`
        : undefined,
      policy.m === 0
        ? 'New data has no redundancy: one failed disk loses it. Add a node, or set a code with parity.'
        : undefined,
      margin !== undefined && margin < policy.m && packs.degraded + packs.unavailable === 0
        ? `Some data was stored with less parity than new data gets, and survives ${plural(margin, 'failure')}.`
        : undefined,
      ...networkWarnings(context, up),
    ].filter((warning) => warning !== undefined),
  };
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

function noQuorum(nodes: NodeStatus[]): string {
  const voters = nodes.filter(({ role }) => role === 'voter');
  const lacking =
    Math.floor(voters.length / 2) + 1 - voters.filter((voter) => !isDown(voter)).length;
  const remedy =
    lacking > 0 ? `Switch on ${lacking} of ${names(voters, isDown)}` : 'An election is under way';
  return `There is no leader, so nothing can be written. ${remedy}.`;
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
