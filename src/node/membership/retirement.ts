/** The checks before a node is drained or removed. */
import { LanStoreError } from '../../base/errors.js';
import { listed } from '../../base/text.js';
import { plural } from '../../base/values/units.js';
import type { NodeRecord } from '../../catalog/cluster/nodes.js';
import type { Standing } from '../../protocol/records.js';
import { scanHealth, type ScanParts } from '../repair/health-scan.js';

/** Finds a node by name. For a removal it also finds a removed node, so that the command can be repeated. */
export function nodeNamed(
  { catalog: { nodes } }: ScanParts,
  name: string,
  wanted: Standing,
): NodeRecord {
  const node = [...nodes.enrolled(), ...(wanted === 'removed' ? nodes.all() : [])].find(
    (one) => one.name === name,
  );
  if (node) return node;
  throw new LanStoreError(
    'not-found',
    `There is no node "${name}". The nodes are ${listed(nodes.enrolled().map((one) => one.name))}.`,
  );
}

export function checkEnoughRemain(
  { catalog }: ScanParts,
  { id, name }: NodeRecord,
  wanted: Standing,
): void {
  const others = catalog.nodes.active().filter((node) => node.id !== id);
  const count = others.length;
  if (!others.some(({ role }) => role === 'member') && count > 0)
    throw new LanStoreError(
      'unavailable',
      `Without ${name}, no node would keep the catalog. Add one that is not storage-only first.`,
    );
  const { m } = catalog.settings.codePolicy(count);
  if (wanted === 'draining' && m === 0 && catalog.codePolicy().m > 0)
    throw new LanStoreError(
      'unavailable',
      `Without ${name}, all data would be on one disk. Add a node first, or if you mean that, set the code 1+0.`,
    );
  if (count > m) return;
  throw new LanStoreError(
    'unavailable',
    `Without ${name} there would be ${plural(count, 'node')}, and the code needs ${m + 1}. Add a node first, or set a code with fewer parity shards.`,
  );
}

/** Whether a node is down, and has shards of data that cannot be read now. */
export async function isNeededForReads(parts: ScanParts, id: number): Promise<boolean> {
  if (parts.presence.isUp(id)) return false;
  return (await scanHealth(parts)).missedNodes.has(id);
}

export async function checkRemovable(
  parts: ScanParts,
  { id, name }: NodeRecord,
  force: boolean,
): Promise<void> {
  const { catalog, consensus, presence } = parts;
  await presence.refresh();
  if (presence.isUp(id)) {
    if (!consensus.voters.includes(id) && catalog.packs.shardsOn(id, 0, 1).length === 0) return;
    throw new LanStoreError('unavailable', `${name} still has shards or a seat. Drain it first.`);
  }
  if (force || !(await isNeededForReads(parts, id))) return;
  throw new LanStoreError(
    'unavailable',
    `Some data cannot be read now, and ${name} has shards of it. Switch on more nodes first. If ${name} is gone for good, use --force.`,
  );
}
