/**
 * What a folder's policy amounts to in this cluster: whether it can be kept, and what a change costs in disk, in margin
 * and in the failures that writes outlast. It applies the cluster's own rules for layouts and seats, and changes
 * nothing.
 */
import { LanStoreError } from '../../base/errors.js';
import { compareNames, listed } from '../../base/text.js';
import { formatSize, plural } from '../../base/values/units.js';
import type { NodeRecord } from '../../catalog/cluster/nodes.js';
import { autoMargin } from '../../catalog/cluster/settings.js';
import { ROOT_FOLDER } from '../../catalog/schema.js';
import {
  DEFAULT_POLICY,
  type FolderPolicy,
  type PolicyPreview,
  type StoragePolicy,
} from '../../protocol/availability.js';
import type { RequestOf } from '../../protocol/calls.js';
import type { ClusterView } from '../log/cluster-view.js';
import { wantedVoters } from '../membership/voter-policy.js';
import {
  alwaysOnAmong,
  alwaysOnNodes,
  layoutBasisOf,
  MIN_ALWAYS_ON,
  nightVoters,
} from '../placement/cluster-layout.js';
import { type Layout, layoutOf, overheadOf } from '../placement/layout.js';
import { fileBytesThatFit, freeForUploads } from '../placement/space.js';

export const HOW_TO_MARK = 'start each such node with --always-on';

/** A folder, as its number and its path. */
export interface Folder {
  number: number;
  path: string;
}

export function describePolicy(
  parts: ClusterView,
  { number, path }: Folder,
  policy: StoragePolicy,
  setOn: string | undefined,
): FolderPolicy {
  const { type, files, size } = parts.catalog.tree.row(number);
  const { code, minMargin } = layoutOf(layoutBasisOf(parts.catalog), policy);
  return {
    path,
    setOn,
    available: policy.available,
    margin: policy.available === 'always' ? policy.margin : minMargin,
    code: { k: Math.max(0, code.k), m: code.m },
    files: type === 'directory' ? files : 1,
    bytes: size,
    lacks: lackedMachines(parts, policy),
  };
}

/** Says which machines the cluster lacks for a policy. Undefined if it has them. */
export function lackedMachines(
  { catalog }: ClusterView,
  policy: StoragePolicy,
  active = catalog.nodes.active(),
): string | undefined {
  const needed = policy.margin + 1;
  if (policy.available !== 'always')
    return membersOf(active).length < needed
      ? `A margin of ${policy.margin} needs ${needed} machines that keep the catalog, and there ${areCounted(membersOf(active))}. Add machines, or lower the margin.`
      : undefined;
  const staying = membersOf(alwaysOnAmong(active, catalog.lab.plan()));
  const forQuorum = Math.min(MIN_ALWAYS_ON, membersOf(active).length);
  const wanted = Math.max(forQuorum, needed);
  if (staying.length >= wanted) return undefined;
  const why = wanted > forQuorum ? `with a margin of ${policy.margin} ` : '';
  const names = staying.length > 0 ? ` (${listed(namesOf(staying))})` : '';
  const orElse = staying.length >= forQuorum ? ` Or set --margin ${staying.length - 1}.` : '';
  return `The policy always ${why}needs ${plural(wanted, 'machine')} that stay on and keep the catalog, and there ${areCounted(staying)}${names}. Leave ${wanted - staying.length} more on, and ${HOW_TO_MARK}.${orElse}`;
}

/** The policy that a request asks for. Undefined if it takes the folder's own away. */
export function wantedPolicy(
  { catalog }: ClusterView,
  folder: number,
  wanted: RequestOf<'setPolicy'>['wanted'],
): StoragePolicy | undefined {
  if (!wanted) return undefined;
  const { available = (catalog.policies.above(folder) ?? DEFAULT_POLICY).available } = wanted;
  if (available === 'always') {
    const staying = Math.max(MIN_ALWAYS_ON, membersOf(alwaysOnNodes(catalog)).length);
    const members = membersOf(catalog.nodes.active()).length;
    return {
      available,
      margin: wanted.margin ?? Math.min(catalog.margin, staying - 1, members - 1),
    };
  }
  if (wanted.margin !== undefined && wanted.margin < catalog.margin)
    throw new LanStoreError(
      'invalid-argument',
      `The cluster's margin is ${catalog.margin}, and only a folder with --available always may have less, for its nights.`,
    );
  return { available, margin: wanted.margin ?? 0 };
}

/** Throws if the cluster lacks machines or room for `own`, the policy that the folder is to have by itself. */
export function previewPolicy(
  parts: ClusterView,
  folder: Folder,
  own: StoragePolicy | undefined,
  inheritedFrom: string | undefined,
): PolicyPreview {
  const { catalog } = parts;
  const { policies, tree } = catalog;
  const basis = layoutBasisOf(catalog);
  const former = policies.above(folder.number) ?? DEFAULT_POLICY;
  const inherited =
    folder.number === ROOT_FOLDER ? undefined : policies.above(tree.link(folder.number).parent);
  const next = own ?? inherited ?? DEFAULT_POLICY;
  const policy = describePolicy(parts, folder, next, own ? folder.path : inheritedFrom);
  const formerLayout = layoutOf(basis, former);
  const layout = layoutOf(basis, next);
  const lack = own && (policy.lacks ?? lackedRoom(parts, policy, formerLayout, layout));
  if (lack !== undefined) throw new LanStoreError(policy.lacks ? 'unavailable' : 'no-space', lack);

  const isAlways = next.available === 'always';
  const hasOthers = policies.always().some(({ entry }) => entry !== folder.number);
  const staying = alwaysOnNodes(catalog);
  const nightCount = membersOf(staying).length >= MIN_ALWAYS_ON ? membersOf(staying).length : 0;
  const after = seatsWith(parts, isAlways || hasOthers ? nightCount : 0);
  const preview = {
    policy,
    formerDiskBytes: diskBytesUnder(formerLayout, policy.bytes),
    diskBytes: diskBytesUnder(layout, policy.bytes),
    fullMargin: layout.margin,
    formerWritesOutlast: seatsWith(parts, nightVoters(catalog).length).outlast,
    writesOutlast: after.outlast,
    ...(isAlways && {
      nightMargin: Math.min(layout.margin, membersOf(staying).length - 1),
      nightWritesOutlast: Math.max(
        0,
        Math.min(
          Math.min(membersOf(staying).length, after.seats) - majorityOf(after.seats),
          membersOf(staying).length - next.margin - 1,
        ),
      ),
    }),
  };
  return { ...preview, ...describeCosts(preview, staying, formerLayout.margin, catalog.margin) };
}

function describeCosts(
  preview: Omit<PolicyPreview, 'warnings' | 'notes'>,
  staying: NodeRecord[],
  formerMargin: number,
  clusterMargin: number,
): Pick<PolicyPreview, 'warnings' | 'notes'> {
  const { policy, fullMargin, nightMargin, nightWritesOutlast, writesOutlast } = preview;
  const { path, code } = policy;
  const warnings: string[] = [];
  const notes = [
    `Disk: ${path} is coded as ${code.k}+${code.m}, which takes ${Number(overheadOf(code).toFixed(2))} times its size. That is about ${formatSize(preview.diskBytes)}, and it takes ${formatSize(preview.formerDiskBytes)} now. Its data follows in the background.`,
  ];
  if (policy.margin < fullMargin)
    warnings.push(
      `Margin: if only ${plural(policy.margin + 1, 'machine')} can take it, as at night, a write to ${path} survives ${plural(policy.margin, 'failure')} and not ${fullMargin}. It gets the full margin back once more machines are on.`,
    );
  else
    (fullMargin < formerMargin ? warnings : notes).push(
      `Margin: a write to ${path} survives ${plural(fullMargin, 'failure')}, and needs ${fullMargin + 1} machines up.`,
    );
  if (policy.available !== 'always' && fullMargin > clusterMargin)
    notes.push('What a client of release 0.1.0 writes there gets that margin only afterwards.');
  if (
    policy.available === 'always' &&
    policy.margin >= fullMargin &&
    fullMargin < autoMargin(Infinity)
  )
    notes.push(
      `If the cluster grows and so gets a higher margin, a night's write still needs only ${policy.margin}, until you set the policy again.`,
    );
  if (writesOutlast < preview.formerWritesOutlast)
    warnings.push(
      `Writes: the always-on machines take a majority of the seats, so writes in the whole cluster outlast ${plural(writesOutlast, 'failure')} at once and not ${preview.formerWritesOutlast}.`,
    );
  else notes.push(`Writes: by day they outlast ${plural(writesOutlast, 'failure')} at once.`);
  if (nightMargin !== undefined)
    notes.push(
      `At night ${listed(namesOf(staying))} ${staying.length === 1 ? 'serves' : 'serve'} ${path}, and writes there ${nightWritesOutlast ? `outlast ${plural(nightWritesOutlast, 'failure')} among them` : 'stop if one of them fails'}.`,
    );
  if (policy.available === 'best-effort')
    notes.push('It gets no further parity, so it is unreadable more often while machines are off.');
  return { warnings, notes };
}

function lackedRoom(
  { catalog, presence }: ClusterView,
  { path, bytes }: FolderPolicy,
  former: Layout,
  layout: Layout,
): string | undefined {
  const stored = catalog.packs.storedBytesByNode();
  const freeOn = (nodes: NodeRecord[]): number[] =>
    nodes.map((node) => Math.max(0, freeForUploads(presence.spaceOf(node, stored))));
  const { k } = layout.code;
  if (layout.alwaysOn && !former.alwaysOn) {
    const code = { maxK: k, m: Math.max(0, layout.alwaysOn.shards - k) };
    const fitBytes = fileBytesThatFit(freeOn(alwaysOnNodes(catalog)), code);
    if (fitBytes < bytes)
      return `The always-on machines have room for ${formatSize(fitBytes)} of files, and ${path} has ${formatSize(bytes)}. Raise their --capacity, leave more machines on, or choose a smaller folder.`;
  }
  const moreBytes = diskBytesUnder(layout, bytes) - diskBytesUnder(former, bytes);
  const freeBytes = freeOn(catalog.nodes.active()).reduce((sum, free) => sum + free, 0);
  if (moreBytes <= freeBytes) return undefined;
  return `That takes ${formatSize(moreBytes)} more disk, and ${formatSize(freeBytes)} are free. Add machines, or free some space.`;
}

/** The number of voters with so many that must be a majority, and how many machines may fail with writes going on. */
function seatsWith(
  { catalog }: ClusterView,
  nightCount: number,
): { seats: number; outlast: number } {
  const active = catalog.nodes.active();
  const seats = Math.min(membersOf(active).length, wantedVoters(catalog.margin, nightCount));
  const outlast = Math.min(seats - majorityOf(seats), active.length - catalog.margin - 1);
  return { seats, outlast: Math.max(0, outlast) };
}

export function diskBytesUnder({ code }: Layout, bytes: number): number {
  return Math.round(bytes * overheadOf({ k: Math.max(1, code.k), m: code.m }));
}

function majorityOf(seats: number): number {
  return Math.floor(seats / 2) + 1;
}

export function membersOf(nodes: NodeRecord[]): NodeRecord[] {
  return nodes.filter(({ role }) => role === 'member');
}

/** In the order that people expect, with pc-2 before pc-10. */
export function namesOf(nodes: NodeRecord[]): string[] {
  return nodes.map(({ name }) => name).sort(compareNames);
}

function areCounted(nodes: NodeRecord[]): string {
  return nodes.length === 0 ? 'are none' : nodes.length === 1 ? 'is 1' : `are ${nodes.length}`;
}
