/**
 * Predicts the effect of another code, or of draining or removing nodes. It applies the cluster's own rules for writes
 * and placement to the state after the change, and changes nothing.
 */
import { present } from '../../base/errors.js';
import { MAX_NODES } from '../../base/limits.js';
import { listedNames } from '../../base/text.js';
import { formatSize, plural } from '../../base/values/units.js';
import type { NodeRecord } from '../../catalog/cluster/nodes.js';
import { takesShards } from '../../protocol/disk.js';
import type { Standing } from '../../protocol/records.js';
import type { Preview } from '../../protocol/status.js';
import { lackedMachines } from '../availability/policy-cost.js';
import type { ClusterView } from '../log/cluster-view.js';
import { defaultLayout } from '../placement/cluster-layout.js';
import { codeOn, type Layout, PLAIN_MAX_K, suits, type Width } from '../placement/layout.js';
import { fileBytesThatFit, freeForUploads, hasSpace } from '../placement/space.js';
import { writeConditionsOf } from '../writes/acknowledgement.js';
import { isRefusing, refusalOf, writeNeedsOf } from '../writes/admission.js';
import { applicable, type Sentence } from './verdict.js';
import { describeScarceCatalog } from './warnings.js';

/** When several nodes are removed, at most this many of their invites are warned of. */
export const MAX_INVITE_WARNINGS = 20;

/** How many bytes of data these nodes could hold in all. */
export function capacityForFiles(
  { presence }: ClusterView,
  nodes: NodeRecord[],
  { ideal }: Layout,
): number {
  const freeBytes = nodes.map((node) =>
    freeForUploads({ ...presence.spaceOf(node, new Map()), usedBytes: 0 }),
  );
  return fileBytesThatFit(freeBytes, ideal);
}

/** Returns a test of whether a node has room for new shards. One that has not reported counts as having room. */
export function roomCheckOf({ catalog, presence }: ClusterView): (node: NodeRecord) => boolean {
  const stored = catalog.packs.storedBytesByNode();
  return (node) =>
    !presence.reportOf(node.id) ||
    (hasSpace(presence.spaceOf(node, stored)) && takesShards(presence.diskOf(node.id)));
}

/** The code that new data would get on these nodes, leaving out the full ones. */
function codeOnFreeNodes(parts: ClusterView, nodes: NodeRecord[], layout: Layout): Width {
  return codeOn(nodes.filter(roomCheckOf(parts)), layout, layout.margin);
}

export function previewCode(parts: ClusterView, setting: string): Preview {
  const { nodes } = parts.catalog;
  const active = nodes.active();
  const formerM = parts.catalog.margin;
  const layout = defaultLayout(parts.catalog, active, setting);
  const { maxK } = layout.ideal;
  const m = layout.margin;
  const { k } = codeOnFreeNodes(parts, active, layout);
  const fullK = layout.code.k;
  const formerParity = defaultLayout(parts.catalog).code.m;
  const cause = k < fullK ? 'machines with room' : k < active.length - m ? 'zones' : 'machines';
  const { stopsWrites, warnings, note } = effectOnWrites(parts, nodes.enrolled(), m);
  return {
    formerM,
    m,
    stopsWrites,
    warnings: applicable(
      layout.code.m < formerParity && describeLessParity(formerParity, layout.code.m),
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

/** Judges the nodes as one set. `needed` are those of them that hold shards of data that is unreadable now. */
export function previewStanding(
  parts: ClusterView,
  nodes: NodeRecord[],
  standing: Standing,
  needed: NodeRecord[] = [],
): Preview {
  const { catalog } = parts;
  const after = catalog.nodes
    .enrolled()
    .map((one) => (nodes.some(({ id }) => id === one.id) ? { ...one, standing } : one))
    .filter((one) => one.standing !== 'removed');
  const active = after.filter((one) => one.standing === 'active');
  const formerM = catalog.margin;
  const layout = defaultLayout(catalog, active);
  const { stopsWrites, warnings, note } = effectOnWrites(parts, after, layout.margin);
  const stored = catalog.packs.storedBytesByNode();
  const heldBytes = nodes.reduce((sum, { id }) => sum + (stored.get(id) ?? 0), 0);
  const fitBytes = capacityForFiles(parts, active, layout);
  const dataBytes = heldBytes > 0 && standing !== 'active' ? catalog.packs.dataBytes() : 0;
  const { k, m } = codeOnFreeNodes(parts, active, layout);
  const former = codeOnFreeNodes(parts, catalog.nodes.active(), defaultLayout(catalog));
  const isTooWide = layout.isExact || former.k + former.m > active.length || !suits(layout, former);
  const isNarrower = dataBytes > 0 && k >= 1 && k + m < former.k + former.m && isTooWide;
  return {
    formerM,
    m: layout.margin,
    stopsWrites,
    warnings: applicable(
      needed.length > 0 &&
        `Some data cannot be read now, and ${namesOf(needed)} ${needed.length === 1 ? 'has shards of it. Removing it' : 'have shards of it. Removing them'} can lose that data for good.`,
      standing === 'removed' && nodes.length === 1 && describeMixUp(parts, present(nodes[0])),
      layout.margin < formerM && describeFewerMachines(parts, active.length, formerM, layout),
      describeNightLoss(parts, active),
      // The warnings that a drain has given are not repeated when the drained node is removed.
      ...(nodes.some((node) => node.standing === 'active') || stopsWrites ? warnings : []),
      dataBytes > fitBytes &&
        `The other machines hold about ${formatSize(fitBytes)} of data, and ${formatSize(dataBytes)} are stored. Not all shards of ${namesOf(nodes)} will find room until you add a machine or free space.`,
    ),
    notes: applicable(
      ...(nodes.length === 1
        ? describeRetirement(parts, present(nodes[0]), standing, heldBytes)
        : describeJointRetirement(parts, nodes, standing, stored)),
      isNarrower &&
        `With ${nodes.length === 1 ? 'one machine' : `${nodes.length} machines`} fewer, data is coded again as ${k}+${m}, and takes ${overhead(k, m)} times its size.`,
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

/** Warns if the machines that would be left could no longer keep the policy `always`. */
function describeNightLoss(parts: ClusterView, active: NodeRecord[]): Sentence {
  const [lack] = parts.catalog.policies
    .always()
    .flatMap((policy) =>
      lackedMachines(parts, policy) ? [] : (lackedMachines(parts, policy, active) ?? []),
    );
  return lack && `Folders with the policy always would stop working at night. ${lack}`;
}

function describeLessParity(formerM: number, m: number): string {
  return m === 0
    ? 'New data, and writing itself, will survive no failure. Stored data keeps its parity.'
    : `All data is coded again, and will survive ${plural(m, 'failure')} and not ${formerM}.`;
}

function describeFewerMachines(
  { catalog }: ClusterView,
  count: number,
  formerM: number,
  { margin: m }: Layout,
): string {
  let enough = count + 1;
  while (enough < MAX_NODES && catalog.settings.margin(enough) < formerM) enough++;
  const remedy =
    count > formerM
      ? `To keep ${formerM}, run "lanstore config set code ${PLAIN_MAX_K}+${formerM}".`
      : `To keep ${formerM}, add ${enough - count === 1 ? 'a machine' : `${enough - count} machines`}.`;
  return `With ${plural(count, 'machine')}, code auto has m = ${m}: all data will survive ${plural(m, 'failure')} and not ${formerM}, also once repair is done, and until there are ${enough} machines again. ${remedy}`;
}

/** An admin who has re-imaged a PC and then removes its name may mean the node that it was before. */
function describeMixUp({ catalog, presence }: ClusterView, node: NodeRecord): Sentence {
  const old = catalog.nodes
    .enrolled()
    .find(
      ({ replacement }) =>
        replacement?.successor === node.id && replacement.formerName === node.name,
    );
  return (
    old &&
    node.standing === 'active' &&
    presence.isUp(node.id) &&
    `${node.name} is the new node on a PC that has joined again. Its former node is ${old.name}.`
  );
}

function namesOf(nodes: NodeRecord[], most?: number): string {
  return listedNames(
    nodes.map(({ name }) => name),
    most,
  );
}

function describeJointRetirement(
  { catalog, presence, time }: ClusterView,
  nodes: NodeRecord[],
  standing: Standing,
  stored: Map<number, number>,
): Sentence[] {
  if (standing === 'active') return [];
  const bytesOn = (some: NodeRecord[]): number =>
    some.reduce((sum, { id }) => sum + (stored.get(id) ?? 0), 0);
  const down = nodes.filter(({ id }) => !presence.isUp(id) && stored.get(id));
  const movedBytes = bytesOn(nodes) - bytesOn(down);
  const fates = [
    `This is about ${nodes.length} machines: ${namesOf(nodes, MAX_NODES)}.`,
    bytesOn(nodes) === 0 && 'No file needs a shard on them.',
    movedBytes > 0 &&
      `${formatSize(movedBytes)} of shards move to the other machines, as far as those have room.`,
    down.length > 0 &&
      `The ${formatSize(bytesOn(down))} of shards on ${namesOf(down)} are rebuilt on the other machines as far as they can be, and those files are less safe meanwhile. Wake any that is only switched off.`,
  ];
  if (standing === 'draining')
    return [...fates, 'They get no new data. Once they are drained, you can remove them.'];
  const invites = new Set(nodes.map(({ id }) => catalog.nodes.inviteOf(id)));
  return [
    ...fates,
    'Until you delete their data folders, their disks keep any shards that they have not freed, and on a member the names and keys of files.',
    ...[...invites]
      .flatMap((invite) => catalog.invites.warningOf(invite, time.nowMs()).warning ?? [])
      .slice(0, MAX_INVITE_WARNINGS),
  ];
}

function describeRetirement(
  { catalog, presence, time }: ClusterView,
  { id, role, replacement }: NodeRecord,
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
        : `${shards} are rebuilt on the other machines as far as they can be, and those files are less safe meanwhile.${replacement ? '' : ' If it is only switched off, wake it instead.'}`;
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
