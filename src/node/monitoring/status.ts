/**
 * Assembles the answer to `status` from the catalog, the nodes' reports and a health scan. verdict.ts and warnings.ts
 * put it into words. Failures since the scan are subtracted from its margin, so that an old scan is not taken for safe.
 */
import type { NodeRecord } from '../../catalog/cluster/nodes.js';
import type { UserView } from '../../catalog/permissions/user-view.js';
import { formatAddress } from '../../mcast/address.js';
import { takesShards } from '../../protocol/disk.js';
import { type ClusterStatus, MAX_COUNTED_FILES, type NodeStatus } from '../../protocol/status.js';
import { type ClusterView, isSpent } from '../log/cluster-view.js';
import { contactOf, type PeerParts } from '../peers/links.js';
import { failuresSince, type HealthScan } from '../repair/health-scan.js';
import { fileBytesThatFit, freeForUploads, hasSpace, widthOn } from '../repair/placement.js';
import { catalogCopies, writeConditionsOf } from '../writes/acknowledgement.js';
import { describeBlockingDisks, refusalOf, writeNeedsOf } from '../writes/admission.js';
import { filesAtRisk } from './files-at-risk.js';
import { byUsefulness, neededNodes } from './needed-nodes.js';
import { verdictWithReplaced } from './replaced-nodes.js';
import { applicable, type StatusFacts } from './verdict.js';
import {
  describeNoLeader,
  isCatalogScarce,
  isOutdatedRecovery,
  namesInState,
  warningsOf,
  zoneOfCatalog,
} from './warnings.js';

interface StatusParts extends ClusterView, PeerParts {}

/** `hasQuorum` says that this node leads, and that a majority has just confirmed it. */
export function clusterStatus(
  parts: StatusParts,
  hasQuorum: boolean,
  healthScan: HealthScan,
  bytesPerSecond: number,
  view: UserView | undefined,
): ClusterStatus {
  const { catalog, presence } = parts;
  const stored = catalog.packs.storedBytesByNode();
  const nodes = catalog.nodes
    .enrolled()
    .filter((node) => !isSpent(parts, node))
    .map((node) => nodeStatus(parts, node, stored, hasQuorum));
  const writableNodes = presence
    .upNodes()
    .filter(({ id, standing }) => standing === 'active' && presence.keepsLog(id));
  const { packs, packsLeft, bytesLeft, packsWaiting } = healthScan;
  const policy = catalog.codePolicy();
  const notFull = writableNodes.filter((node) => mayHaveSpace(parts, node, stored));
  // Packs are placed only where there is room, so full nodes reduce k.
  const k = Math.max(0, widthOn(notFull.length > policy.m ? notFull : writableNodes, policy).k);
  const conditions = writeConditionsOf(parts, byUsefulness(parts, healthScan), (node) =>
    mayHaveSpace(parts, node, stored),
  );
  const writeNeeds = writeNeedsOf(conditions);
  const needed = neededNodes(parts, conditions, hasQuorum, healthScan);
  const refusal = hasQuorum
    ? refusalOf(conditions)
    : describeNoLeader(writeNeeds, needed, describeBlockingDisks(conditions));
  const writable = refusal === undefined;
  const uncounted = failuresSince(parts, healthScan);
  const recounting = uncounted > 0 || healthScan.basis.missing.size > 0;
  const isWhole = writable && packs.degraded === 0 && !recounting;
  const reported = (field: 'creatingShards' | 'surplusShards'): number =>
    presence.upNodes().reduce((sum, { id }) => sum + (presence.reportOf(id)?.[field] ?? 0), 0);
  const isRepairing = packsLeft > 0 && bytesPerSecond > 0;
  const disputed = namesInState(parts, 'isDisputed');
  const facts: StatusFacts = {
    health: !hasQuorum || packs.unavailable > 0 ? 'unavailable' : isWhole ? 'healthy' : 'degraded',
    writable,
    leader: nodes.find(({ role }) => role === 'leader')?.name ?? null,
    tolerates: Math.max(
      0,
      Math.min(
        (healthScan.margin ?? Math.min(policy.m, writableNodes.length - 1)) - uncounted,
        presence.upMembers().filter(({ id }) => !presence.metadataOf(id).isRebuilding).length - 1,
        isCatalogScarce(parts) ? catalogCopies(parts) - 1 : Infinity,
      ),
    ),
    survivesZoneOutage: nodes.some(({ zone }) => zone !== '')
      ? healthScan.keepsZones &&
        healthScan.exposedPacks + healthScan.zoneBoundPacks + uncounted === 0 &&
        zoneOfCatalog(nodes) === undefined
      : undefined,
    logicalBytes: catalog.tree.stat('/').size,
    storedBytes: [...stored.values()].reduce((sum, bytes) => sum + bytes, 0),
    availableBytes: fileBytesThatFit(
      writableNodes.map((node) => freeForUploads(presence.spaceOf(node, stored))),
      { ...policy, maxK: k },
    ),
    packs,
    margins: [...healthScan.margins]
      .sort(([a], [b]) => a - b)
      .map(([tolerates, count]) => ({ tolerates, packs: count })),
    lostPacks: healthScan.lostPacks,
    ...countUnreadable(parts, healthScan),
    recounting,
    needed,
    shards: {
      ...healthScan.shards,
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
    ...filesAtRisk(parts, healthScan, view),
    code: { setting: catalog.settings.get('code'), k, m: policy.m },
    protocol: {
      level: catalog.protocolLevel.current,
      waitsFor: catalog.protocolLevel
        .lacking(Math.max(...nodes.map(({ protocol }) => protocol.newest)))
        .map(({ name }) => name),
    },
    nodes,
    warnings: applicable(refusal, ...warningsOf(parts, healthScan, nodes, needed.files)),
    writeNeeds,
    lostOldPacks: healthScan.lostOldPacks,
    lostOldShards: healthScan.lostOldShards,
    strandedPacks: healthScan.strandedPacks,
    forked:
      presence
        .upNodes()
        .map(({ id }) => presence.metadataOf(id))
        .some(({ seesFork, isMerging }) => seesFork ?? isMerging) || undefined,
    disputedCatalogs: disputed.length > 0 ? disputed : undefined,
    outdatedRecovery: isOutdatedRecovery(parts, healthScan) || undefined,
  };
  return { verdict: verdictWithReplaced(facts), ...facts };
}

/** A node that has never reported counts as having room, since its capacity is not known yet. */
function mayHaveSpace(
  { presence }: ClusterView,
  node: NodeRecord,
  stored: Map<number, number>,
): boolean {
  if (!takesShards(presence.diskOf(node.id))) return false;
  return node.run.number === 0 || hasSpace(presence.spaceOf(node, stored));
}

export function countUnreadable(
  { catalog }: ClusterView,
  { unreadable, packs }: HealthScan,
): Pick<ClusterStatus, 'unreadableFiles' | 'unreadableFilesCapped'> {
  const paths = new Set<string>();
  for (const number of unreadable) {
    for (const path of catalog.tree.pathsUsing(number, MAX_COUNTED_FILES + 1)) paths.add(path);
    if (paths.size > MAX_COUNTED_FILES) break;
  }
  return {
    unreadableFiles: Math.min(paths.size, MAX_COUNTED_FILES),
    unreadableFilesCapped: paths.size > MAX_COUNTED_FILES || packs.unavailable > unreadable.length,
  };
}

function nodeStatus(
  parts: StatusParts,
  node: NodeRecord,
  stored: Map<number, number>,
  hasQuorum: boolean,
): NodeStatus {
  const { presence, consensus } = parts;
  const isUp = presence.isUp(node.id);
  const report = isUp ? presence.reportOf(node.id) : undefined;
  const telemetry = isUp ? presence.telemetryOf(node.id) : undefined;
  const disk = presence.diskOf(node.id);
  const [address] = contactOf(parts.endpoint, node.key).addresses;
  const nodeRole = consensus.voters.includes(node.id)
    ? 'voter'
    : node.role === 'storage'
      ? 'storage'
      : 'learner';
  return {
    name: node.name,
    state: isUp ? 'up' : 'down',
    role: hasQuorum && node.id === parts.id ? 'leader' : nodeRole,
    ...presence.spaceOf(node, stored),
    zone: node.zone,
    storedBytes: stored.get(node.id) ?? 0,
    draining: node.standing === 'draining',
    replacedBy: node.replacement && parts.catalog.nodes.get(node.replacement.successor)?.name,
    saidGoodbye: !isUp && node.saidGoodbye,
    version: telemetry?.version ?? node.version ?? undefined,
    protocol: node.protocol,
    lastSeenMs: presence.lastSeenMs(node),
    load: telemetry?.load,
    sentBytes: telemetry?.sentBytes,
    receivedBytes: telemetry?.receivedBytes,
    scrub: report?.scrub,
    collected: report?.collected,
    http: report?.http,
    address: address && formatAddress(address),
    offload: report?.offload,
    multicast: presence.upNodes().length > 1 ? report?.hearsMulticast : undefined,
    ignoredDatagrams: report?.ignoredDatagrams,
    full: takesShards(disk) ? !mayHaveSpace(parts, node, stored) : disk?.kind === 'full',
    disk,
  };
}
