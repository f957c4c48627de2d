/** Finds the nodes that an admin means, and checks them as one set before they are drained or removed. */
import { LanStoreError } from '../../base/errors.js';
import { byName, listed } from '../../base/text.js';
import { plural } from '../../base/values/units.js';
import type { NodeRecord } from '../../catalog/cluster/nodes.js';
import type { Selection } from '../../protocol/calls/admin-calls.js';
import type { Standing } from '../../protocol/records.js';
import { scanHealth, type ScanParts } from '../repair/health-scan.js';

/** An error lists at most this many zones. */
const MAX_LISTED_ZONES = 50;

/** Finds at least one node, and each only once. `wanted` is the standing that they are to get, if any. */
export function selectNodes(
  parts: ScanParts,
  { names, zone }: Selection,
  wanted?: Standing,
): NodeRecord[] {
  const nodes = [
    ...names.map((name) => nodeNamed(parts, name, wanted)),
    ...(zone === undefined ? [] : nodesInZone(parts, zone, wanted)),
  ];
  if (nodes.length > 0) return [...new Set(nodes)];
  throw new LanStoreError('invalid-argument', 'Name at least one node, or a zone.');
}

/** For a removal it also finds a removed node, so that the command can be repeated. */
function nodeNamed({ catalog: { nodes } }: ScanParts, name: string, wanted?: Standing): NodeRecord {
  const node = [...nodes.enrolled(), ...(wanted === 'removed' ? nodes.all() : [])].find(
    (one) => one.name === name,
  );
  if (node) return node;
  throw new LanStoreError(
    'not-found',
    `There is no node "${name}". The nodes are ${namesOf(nodes.enrolled())}.`,
  );
}

/** Replaced nodes go with their zone only when it is removed. Undraining a room must not reinstate its wiped nodes. */
function nodesInZone({ catalog }: ScanParts, zone: string, wanted?: Standing): NodeRecord[] {
  const zoned = catalog.nodes
    .enrolled()
    .filter((node) => node.zone !== '' && (wanted === 'removed' || !node.replacement));
  const nodes = zoned.filter((node) => node.zone === zone);
  if (nodes.length > 0) return nodes.sort(byName);
  const zones = [...new Set(zoned.map((node) => `"${node.zone}"`))].sort();
  throw new LanStoreError(
    'not-found',
    `There is no zone "${zone}". ${
      zones.length > 0
        ? `The ${zones.length === 1 ? 'only zone is' : 'zones are'} ${listed(zones, MAX_LISTED_ZONES)}.`
        : 'No node has one: "lanstore serve --zone ROOM" gives it one.'
    }`,
  );
}

function namesOf(nodes: NodeRecord[]): string {
  return listed(nodes.map(({ name }) => name));
}

export function checkEnoughRemain(
  { catalog }: ScanParts,
  nodes: NodeRecord[],
  wanted: Standing,
): void {
  const others = catalog.nodes.active().filter((node) => !nodes.some(({ id }) => id === node.id));
  const count = others.length;
  const who = namesOf(nodes);
  // A replaced member may still be active, but its disk has probably been wiped.
  if (!others.some(({ role, replacement }) => role === 'member' && !replacement) && count > 0)
    throw new LanStoreError(
      'unavailable',
      `Without ${who}, no node would keep the catalog. Add one that is not storage-only first.`,
    );
  const m = catalog.settings.margin(count);
  if (wanted === 'draining' && count > 0 && m === 0 && catalog.margin > 0)
    throw new LanStoreError(
      'unavailable',
      `Without ${who}, all data would be on one disk. Add a node first, or if you mean that, set the code 1+0.`,
    );
  if (count > m) return;
  throw new LanStoreError(
    'unavailable',
    `Without ${who} there would be ${plural(count, 'node')}, and the code needs ${m + 1}. Add a node first, or set a code with fewer parity shards.`,
  );
}

/** Those of the nodes that are down, and have shards of data that cannot be read now. */
export async function neededForReads(parts: ScanParts, nodes: NodeRecord[]): Promise<NodeRecord[]> {
  const down = nodes.filter(({ id }) => !parts.presence.isUp(id));
  if (down.length === 0) return [];
  const { missedNodes } = await scanHealth(parts);
  return down.filter(({ id }) => missedNodes.has(id));
}

export async function checkRemovable(
  parts: ScanParts,
  nodes: NodeRecord[],
  force: boolean,
): Promise<void> {
  const { catalog, consensus, presence } = parts;
  await presence.refresh();
  const busy = nodes.filter(
    ({ id }) =>
      presence.isUp(id) &&
      (consensus.voters.includes(id) || catalog.packs.shardsOn(id, 0, 1).length > 0),
  );
  if (busy.length > 0)
    throw new LanStoreError(
      'unavailable',
      busy.length === 1
        ? `${namesOf(busy)} still has shards or a seat. Drain it first.`
        : `${namesOf(busy)} still have shards or seats. Drain them first.`,
    );
  const needed = force ? [] : await neededForReads(parts, nodes);
  if (needed.length === 0) return;
  const who = namesOf(needed);
  const [has, subject] = needed.length === 1 ? ['has', `${who} is`] : ['have', 'they are'];
  throw new LanStoreError(
    'unavailable',
    `Some data cannot be read now, and ${who} ${has} shards of it. Switch on more nodes first. If ${subject} gone for good, use --force.`,
  );
}
