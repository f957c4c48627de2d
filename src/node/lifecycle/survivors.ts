/** How `recover` reaches the nodes that are still running. */
import { Scope, throwIfAborted } from '../../base/abort.js';
import { hasCode } from '../../base/errors.js';
import { systemRandom } from '../../base/random.js';
import type { Catalog } from '../../catalog/catalog.js';
import { locatorOfNode, openSession } from '../../client/cluster/open-session.js';
import type { NetworkOptions } from '../../client/cluster/profile.js';
import type { Contact } from '../../mcast/address-book.js';
import { FileShardStore } from '../../persist/shards/shard-store.js';
import { invoke } from '../../protocol/invoke.js';
import { identityFrom, KEY_BYTES } from '../../security/keys.js';
import { TICKET_LIFE_MS, tickets } from '../../security/tickets.js';
import { certificateOf, type DataFolder, type NodeKeys } from '../disk/data-folder.js';
import { estimateLoss, type LossEstimate, type Survivor } from './loss-estimate.js';

const LISTEN_MS = 2500;

type Options = NetworkOptions & { signal: AbortSignal };

export interface SurvivorAnswer extends Contact {
  leads: boolean;
  appliedSlot: number;
  /** Set if the member has lost its catalog: the slot that this catalog had reached. */
  awaitedSlot?: number | undefined;
}

/** Lists the nodes that answer. It connects as a guest, so that nobody takes this process for the node. */
export async function findSurvivors(
  folder: DataFolder,
  { cluster }: NodeKeys,
  options: Options,
): Promise<SurvivorAnswer[]> {
  const { network, contacts } = await locatorOfNode(folder.path, cluster, options);
  const keys = { seed: systemRandom.bytes(KEY_BYTES), cluster };
  const session = await openSession({ keys, contacts }, network, []);
  const { endpoint, link } = session;
  try {
    const answers = (await link.discoverNodes(LISTEN_MS, options.signal)).map(async (key) => {
      const connection = await endpoint.connect(key);
      const { leader, appliedSlot, awaitedSlot } = await invoke(connection, 'locate', {});
      const leads = leader?.key.equals(key) ?? false;
      return { ...endpoint.book.contactOf(key), leads, appliedSlot, awaitedSlot };
    });
    return (await Promise.allSettled(answers)).flatMap((one) =>
      one.status === 'fulfilled' ? [one.value] : [],
    );
  } finally {
    await session.close();
  }
}

/**
 * Estimates the loss by reading the last byte of every shard, from this disk and from the nodes that have answered.
 * That takes the member's own key. `unasked` has the keys of the nodes that refused or fell silent.
 */
export async function probeSurvivors(
  catalog: Catalog,
  { folder, keys, others }: { folder: DataFolder; keys: NodeKeys; others: SurvivorAnswer[] },
  options: Options,
): Promise<LossEstimate & { unasked: Buffer[] }> {
  // A scope's signal has no limit on listeners, and many reads listen at once.
  const { signal } = new Scope(options.signal);
  const { id } = certificateOf(keys);
  const { network } = await locatorOfNode(folder.path, keys.cluster, options);
  const parts = { keys, trustList: catalog.keyring.trustList(), contacts: others };
  const session = await openSession(parts, network, []);
  const { endpoint } = session;
  const ticketNow = ticketsOf(keys);
  const unasked = new Set<Buffer>();
  const store = new FileShardStore(folder.shards, {});
  const own: Survivor = {
    id,
    has: (shard, bytes) =>
      store.read(shard, bytes - 1, Buffer.alloc(1)).then(
        () => true,
        () => false,
      ),
  };
  const remote = ({ key }: SurvivorAnswer): Survivor => ({
    id: catalog.nodes.enrolled().find((node) => node.key.equals(key))?.id,
    async has(shard, bytes) {
      if (unasked.has(key)) return undefined;
      try {
        const request = { ...shard, ticket: ticketNow(), start: bytes - 1, end: bytes };
        await invoke(await endpoint.connect(key), 'readShard', request, { signal });
        return true;
      } catch (error) {
        throwIfAborted(signal);
        if (hasCode(error, 'not-found', 'unavailable', 'corrupt', 'malformed', 'local-io'))
          return false;
        unasked.add(key);
        return undefined;
      }
    },
  });
  try {
    const survivors = others.filter(({ key }) => !key.equals(endpoint.key)).map(remote);
    return { ...(await estimateLoss(catalog, [own, ...survivors])), unasked: [...unasked] };
  } finally {
    await session.close();
  }
}

/** Returns a source of tickets for reading any pack. It renews the ticket at half of its life. */
function ticketsOf(keys: NodeKeys): () => Buffer {
  const { channel, signing } = identityFrom(keys.seed);
  const grant = {
    issuer: certificateOf(keys).id,
    callerKey: channel.publicKey,
    isLeaderless: true,
  };
  let latest = { ticket: Buffer.alloc(0) as Buffer, expiresAtMs: 0 };
  return () => {
    if (latest.expiresAtMs - Date.now() < TICKET_LIFE_MS / 2) {
      const expiresAtMs = Date.now() + TICKET_LIFE_MS;
      const scope = Buffer.alloc(0);
      const ticket = tickets.issue({ ...grant, access: 'read', scope, expiresAtMs }, signing);
      latest = { ticket, expiresAtMs };
    }
    return latest.ticket;
  };
}
