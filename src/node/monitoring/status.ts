/**
 * Assembles the answer to `status` from the catalog, the nodes' reports and a health scan. verdict.ts and warnings.ts
 * put it into words. Failures since the scan are subtracted from its margin, so that an old scan is not taken for safe.
 */
import type { NodeRecord } from '../../catalog/cluster/nodes.js';
import type { UserView } from '../../catalog/permissions/user-view.js';
import { ROOT_FOLDER } from '../../catalog/schema.js';
import { formatAddress } from '../../mcast/address.js';
import { takesShards } from '../../protocol/disk.js';
import { type ClusterStatus, MAX_COUNTED_FILES, type NodeStatus } from '../../protocol/status.js';
import type { Assigner } from '../availability/assigner.js';
import type { AvailabilityReporter } from '../availability/report.js';
import { type ClusterView, isSpent } from '../log/cluster-view.js';
import { contactOf, type PeerParts } from '../peers/links.js';
import { alwaysOnNodes, defaultLayout } from '../placement/cluster-layout.js';
import { codeOn } from '../placement/layout.js';
import { fileBytesThatFit, freeForUploads, hasSpace } from '../placement/space.js';
import { failuresSince, type HealthScan } from '../repair/health-scan.js';
import { catalogCopies, writeConditionsOf } from '../writes/acknowledgement.js';
import { describeBlockingDisks, refusalOf, writeNeedsOf } from '../writes/admission.js';
import { alwaysStatus, alwaysWarnings } from './always-status.js';
import { filesAtRisk } from './files-at-risk.js';
import { byUsefulness, neededNodes } from './needed-nodes.js';
import { describeLackedMargins, describeRefusingFolders } from './raised-margins.js';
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

interface StatusParts extends ClusterView, PeerParts {
  availability: AvailabilityReporter;
  assigner: Assigner;
}

/** `hasQuorum` says that this node leads, and that a majority has just confirmed it. */
export async function clusterStatus(
  parts: StatusParts,
  hasQuorum: boolean,
  healthScan: HealthScan,
  bytesPerSecond: number,
  view: UserView | undefined,
): Promise<ClusterStatus> {
  const { catalog, presence } = parts;
  const counts = await countFiles(parts, healthScan);
  const targetWarnings = await parts.availability.targetWarnings();
  const inOpenHours = await parts.availability.inOpenHours();
  const { markedAlwaysOn } = catalog.lab.plan();
  const staying = alwaysOnNodes(catalog);
  const stored = catalog.packs.storedBytesByNode();
  const nodes = catalog.nodes
    .enrolled()
    .filter((node) => !isSpent(parts, node))
    .map((node): NodeStatus => ({
      ...nodeStatus(parts, node, stored, hasQuorum),
      alwaysOn: markedAlwaysOn.includes(node.id)
        ? 'marked'
        : staying.includes(node)
          ? 'learnt'
          : undefined,
    }));
  const writableNodes = presence
    .upNodes()
    .filter(({ id, standing }) => standing === 'active' && presence.keepsLog(id));
  const { packs, packsLeft, bytesLeft, packsWaiting } = healthScan;
  const layout = defaultLayout(catalog);
  const notFull = writableNodes.filter((node) => mayHaveSpace(parts, node, stored));
  // Packs are placed only where there is room, so full nodes reduce k.
  const code = codeOn(
    notFull.length > layout.margin ? notFull : writableNodes,
    layout,
    layout.margin,
  );
  const k = Math.max(0, code.k);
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
  const always = alwaysStatus(parts, conditions, hasQuorum, healthScan, uncounted);
  const facts: StatusFacts = {
    health: !hasQuorum || packs.unavailable > 0 ? 'unavailable' : isWhole ? 'healthy' : 'degraded',
    writable,
    leader: nodes.find(({ role }) => role === 'leader')?.name ?? null,
    tolerates: Math.max(
      0,
      Math.min(
        (healthScan.margin ?? Math.min(code.m, writableNodes.length - 1)) - uncounted,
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
      { maxK: k, m: code.m },
    ),
    packs,
    margins: [...healthScan.margins]
      .sort(([a], [b]) => a - b)
      .map(([tolerates, count]) => ({ tolerates, packs: count })),
    lostPacks: healthScan.lostPacks,
    ...counts,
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
    code: { setting: catalog.settings.get('code'), k, m: code.m, margin: layout.margin },
    protocol: {
      level: catalog.protocolLevel.current,
      waitsFor: catalog.protocolLevel
        .lacking(Math.max(...nodes.map(({ protocol }) => protocol.newest)))
        .map(({ name }) => name),
    },
    nodes,
    warnings: applicable(
      refusal && always?.writable
        ? `${refusal} Folders with the policy always take writes.`
        : refusal,
      ...warningsOf(parts, healthScan, nodes, needed.files, counts),
      ...alwaysWarnings(parts, always, nodes),
      describeRefusingFolders(catalog, conditions),
      describeLackedMargins(healthScan),
      parts.assigner.isBehind &&
        'Data is still being matched with its placement groups and policies.',
      ...targetWarnings,
    ),
    always,
    inOpenHours,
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

/**
 * The count from the unreadable packs is exact and quick while they are few. Beyond that, the files are gone through.
 */
async function countFiles(
  parts: StatusParts,
  healthScan: HealthScan,
): Promise<Pick<ClusterStatus, 'unreadableFiles' | 'unreadableFilesCapped' | 'files'>> {
  const counts = countUnreadable(parts, healthScan);
  const total = parts.catalog.tree.row(ROOT_FOLDER).files;
  if (!counts.unreadableFilesCapped)
    return { ...counts, files: { total, unreadable: counts.unreadableFiles } };
  const { files } = await parts.availability.unreadable(ROOT_FOLDER, healthScan);
  return {
    ...counts,
    files: { ...files, unreadable: Math.max(files.unreadable, counts.unreadableFiles) },
  };
}

export function countUnreadable(
  { catalog }: ClusterView,
  { firstUnreadable: unreadable, packs }: HealthScan,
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
