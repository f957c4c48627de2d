/**
 * Predicts the effect of another code, or of draining or removing a node. It applies the cluster's own rules for writes
 * and placement to the state after the change, and changes nothing.
 */
import { present } from '../../base/errors.js';
import type { CodePolicy } from '../../base/values/setting-values.js';
import { formatSize, plural } from '../../base/values/units.js';
import type { NodeRecord } from '../../catalog/cluster/nodes.js';
import { takesShards } from '../../protocol/disk.js';
import type { Standing } from '../../protocol/records.js';
import type { Preview } from '../../protocol/status.js';
import type { ClusterView } from '../log/cluster-view.js';
import { fileBytesThatFit, freeForUploads, hasSpace, widthOn } from '../repair/placement.js';
import { writeConditionsOf } from '../writes/acknowledgement.js';
import { isRefusing, refusalOf, writeNeedsOf } from '../writes/admission.js';
import { applicable, type Sentence } from './verdict.js';
import { describeScarceCatalog } from './warnings.js';

/** How many bytes of data these nodes could hold in all. */
export function capacityForFiles(
  { presence }: ClusterView,
  nodes: NodeRecord[],
  code: CodePolicy,
): number {
  const freeBytes = nodes.map((node) =>
    freeForUploads({ ...presence.spaceOf(node, new Map()), usedBytes: 0 }),
  );
  return fileBytesThatFit(freeBytes, code);
}

/** The k that new data would get on these nodes, leaving out the full ones. */
function widthOnFreeNodes(
  { catalog, presence }: ClusterView,
  nodes: NodeRecord[],
  code: CodePolicy,
): number {
  const stored = catalog.packs.storedBytesByNode();
  const mayTakeShards = (node: NodeRecord): boolean =>
    !presence.reportOf(node.id) ||
    (hasSpace(presence.spaceOf(node, stored)) && takesShards(presence.diskOf(node.id)));
  return widthOn(nodes.filter(mayTakeShards), code).k;
}

export function previewCode(parts: ClusterView, setting: string): Preview {
  const { nodes, settings } = parts.catalog;
  const active = nodes.active();
  const formerM = parts.catalog.codePolicy().m;
  const code = settings.codePolicy(active.length, setting);
  const { maxK, m } = code;
  const k = widthOnFreeNodes(parts, active, code);
  const { k: fullK } = widthOn(active, code);
  const cause = k < fullK ? 'machines with room' : k < active.length - m ? 'zones' : 'machines';
  const { stopsWrites, warnings, note } = effectOnWrites(parts, nodes.enrolled(), m);
  return {
    formerM,
    m,
    stopsWrites,
    warnings: applicable(
      m < formerM && describeLessParity(formerM, m),
      ...warnings,
      setting !== 'auto' &&
        k >= 1 &&
        k < maxK &&
        m > 0 &&
        `There are too few ${cause} for ${setting}, so data is coded as ${k}+${m} until you add some. It takes ${overhead(k, m)} times its size, and not ${overhead(maxK, m)}.`,
    ),
    notes: applicable(note),
  };
}

/** `mayLoseData` says that the node holds shards of data that is unreadable now. */
export function previewStanding(
  parts: ClusterView,
  node: NodeRecord,
  standing: Standing,
  mayLoseData = false,
): Preview {
  const { catalog } = parts;
  const after = catalog.nodes
    .enrolled()
    .map((one) => (one.id === node.id ? { ...one, standing } : one))
    .filter((one) => one.standing !== 'removed');
  const active = after.filter((one) => one.standing === 'active');
  const formerM = catalog.codePolicy().m;
  const code = catalog.settings.codePolicy(active.length);
  const { stopsWrites, warnings, note } = effectOnWrites(parts, after, code.m);
  const heldBytes = catalog.packs.storedBytesByNode().get(node.id) ?? 0;
  const fitBytes = capacityForFiles(parts, active, code);
  const dataBytes = heldBytes > 0 && standing !== 'active' ? catalog.packs.dataBytes() : 0;
  const k = widthOnFreeNodes(parts, active, code);
  const isNarrower =
    dataBytes > 0 && k >= 1 && k < widthOnFreeNodes(parts, catalog.nodes.active(), code);
  return {
    formerM,
    m: code.m,
    stopsWrites,
    warnings: applicable(
      mayLoseData &&
        `Some data cannot be read now, and ${node.name} has shards of it. Removing it can lose that data for good.`,
      code.m < formerM && describeFewerMachines(active.length, formerM, code),
      // The warnings that a drain has given are not repeated when the drained node is removed.
      ...(node.standing === 'active' || stopsWrites ? warnings : []),
      dataBytes > fitBytes &&
        `The other machines hold about ${formatSize(fitBytes)} of data, and ${formatSize(dataBytes)} are stored. Not all shards of ${node.name} will find room until you add a machine or free space.`,
    ),
    notes: applicable(
      ...describeRetirement(parts, node, standing, heldBytes),
      isNarrower &&
        `With one machine fewer, data is coded again as ${k}+${code.m}, and takes ${overhead(k, code.m)} times its size.`,
      note,
    ),
  };
}

/** `nodes` and `m` are those after the change. Votes are ignored, because the set of voters adapts by itself. */
function effectOnWrites(
  parts: ClusterView,
  nodes: NodeRecord[],
  m: number,
): { stopsWrites: boolean; warnings: Sentence[]; note: Sentence } {
  const conditions = { ...writeConditionsOf(parts, nodes), m };
  const needs = writeNeedsOf(conditions);
  const stopsWrites = needs.some(isRefusing);
  const copies = present(needs.find(({ kind }) => kind === 'catalog')).count;
  const hasNoSpare = needs.some(
    ({ kind, count, enrolled }) => kind === 'shards' && count === enrolled,
  );
  return {
    stopsWrites,
    warnings: [
      stopsWrites && `Nothing can be written after this change. ${refusalOf(conditions) ?? ''}`,
      copies <= m &&
        conditions.machines.some(({ isMember }) => !isMember) &&
        describeScarceCatalog(copies, m),
    ],
    note: !stopsWrites && m > 0 && hasNoSpare && 'Writes will stop whenever one machine is off.',
  };
}

function describeLessParity(formerM: number, m: number): string {
  return m === 0
    ? 'New data, and writing itself, will survive no failure. Stored data keeps its parity.'
    : `All data is coded again, and will survive ${plural(m, 'failure')} and not ${formerM}.`;
}

function describeFewerMachines(count: number, formerM: number, { maxK, m }: CodePolicy): string {
  const remedy =
    count > formerM
      ? `To keep ${formerM}, run "lanstore config set code ${maxK}+${formerM}".`
      : `To keep ${formerM}, add a machine.`;
  return `With ${plural(count, 'machine')}, code auto has m = ${m}: all data will survive ${plural(m, 'failure')} and not ${formerM}, also once repair is done, and until there are ${count + 1} machines again. ${remedy}`;
}

function describeRetirement(
  { catalog, presence, time }: ClusterView,
  { id, role }: NodeRecord,
  standing: Standing,
  heldBytes: number,
): Sentence[] {
  if (standing === 'active') return [];
  const shards = `Its ${formatSize(heldBytes)} of shards`;
  const fate =
    heldBytes === 0
      ? 'No file needs a shard on it.'
      : presence.isUp(id)
        ? `${shards} move to the other machines, as far as those have room.`
        : `${shards} are rebuilt on the other machines as far as they can be, and those files are less safe meanwhile. If it is only switched off, wake it instead.`;
  if (standing === 'draining')
    return [fate, 'It gets no new data. Once it is drained, you can remove it.'];
  const remains =
    role === 'member'
      ? 'a copy of the catalog, with the names and keys of files, and any shards that it has not freed'
      : 'any encrypted shards that it has not freed';
  return [
    fate,
    `Until you delete its data folder, its disk keeps ${remains}.`,
    'It can join again with an empty data folder and any invite for machines that is still open.',
    catalog.invites.warningOf(catalog.nodes.inviteOf(id), time.nowMs()).warning,
  ];
}

function overhead(k: number, m: number): number {
  return Number(((k + m) / k).toFixed(2));
}
