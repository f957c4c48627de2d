/** Keeps a copy of a data folder, or an old backup of one, from voting as the node that it was. */
import { Scope } from '../../base/abort.js';
import { hasCode, LanStoreError } from '../../base/errors.js';
import type { Catalog } from '../../catalog/catalog.js';
import type { NodeRecord } from '../../catalog/cluster/nodes.js';
import type { Endpoint } from '../../mcast/endpoint.js';
import { invoke } from '../../protocol/invoke.js';
import type { NodeRun } from '../../protocol/records.js';
import { isSameLocation } from '../local-state.js';
import type { Runtime } from '../runtime.js';

/** A connection that was heard within this time may belong to a running clone. */
const RECENT_MS = 60_000;
const PING_TIMEOUT_MS = 500;
const REMEDY =
  'Remove the data folder and join again with a new invite. Make disk images without it.';

interface CloneCheckParts extends Runtime {
  catalog: Catalog;
  endpoint: Endpoint;
}

/** Whether the cluster has refused this node, which must then stop. */
export function isExpulsion(error: unknown): error is LanStoreError {
  return hasCode(error, 'revoked', 'exists', 'incompatible');
}

/** Whether the node runs on an earlier state of its own folder. It may stay, once it admits to having lost state. */
export function isRollback(error: unknown): error is LanStoreError & { code: 'outdated' } {
  return hasCode(error, 'outdated');
}

export function checkNotRemoved(node: NodeRecord | undefined): void {
  if (node?.standing !== 'removed') return;
  throw new LanStoreError(
    'revoked',
    `${node.name} has been removed from the cluster. To bring it back, join again with a new data folder.`,
  );
}

/**
 * Checks a node's run against the catalog. Throws `exists` for a clone and `revoked` for a node that has been removed
 * or replaced, and both must stop. Throws `outdated` for a rollback.
 */
export async function checkRun(
  parts: CloneCheckParts,
  id: number,
  key: Buffer,
  run: NodeRun,
  hasForgotten = false,
): Promise<void> {
  const known = parts.catalog.nodes.get(id);
  const name = known?.name ?? `node ${id}`;
  if (known && !known.key.equals(key))
    throw new LanStoreError(
      'revoked',
      `Since a recovery, the place of this node belongs to ${name}. Join again with a new data folder.`,
    );
  checkNotRemoved(known);
  if (known?.run.token === run.token) return;
  if (known && known.run.number >= run.number) {
    if (!isSameLocation(known.run, run))
      throw new LanStoreError(
        'exists',
        `This data folder is a copy or an old state of that of ${name}, which has run since. ${REMEDY}`,
      );
    if (hasForgotten || known.role === 'storage') return;
    throw new LanStoreError('outdated', `The data folder of ${name} is an old state of itself.`);
  }
  if (await runsElsewhere(parts, key, run))
    throw new LanStoreError(
      'exists',
      `This data folder is a copy of that of ${name}, which is running. ${REMEDY}`,
    );
}

/** Whether another process runs with this key. Only an earlier run counts, or two clones could both be refused. */
async function runsElsewhere(
  { endpoint, clock, signal }: CloneCheckParts,
  key: Buffer,
  run: NodeRun,
): Promise<boolean> {
  const connections = endpoint
    .connectionsWith(key)
    .filter(({ channel }) => clock.nowMs() - channel.heardAtMs < RECENT_MS);
  if (connections.length < 2) return false;
  const scope = new Scope(signal);
  const cancel = clock.after(PING_TIMEOUT_MS, () => scope.end());
  const answers = await Promise.allSettled(
    connections.map((connection) => invoke(connection, 'ping', {}, { signal: scope.signal })),
  );
  cancel();
  scope.end();
  return answers.some(
    (answer) =>
      answer.status === 'fulfilled' &&
      (answer.value.run.number - run.number || answer.value.run.token - run.token) < 0,
  );
}
