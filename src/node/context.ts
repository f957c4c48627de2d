import type { Clock } from '../base/clock.js';
import type { Logger } from '../base/logger.js';
import type { Random } from '../base/random.js';
import type { Catalog } from '../catalog/catalog.js';
import type { Contact } from '../mcast/address-book.js';
import { MAX_ADDRESSES } from '../mcast/address-book.js';
import type { Endpoint } from '../mcast/endpoint.js';
import type { ShardStore } from '../persist/shard-store.js';
import type { Holder } from '../protocol/calls.js';
import type { NodeRecord } from '../catalog/types.js';
import type { ClusterKeys, Identity } from '../security/keys.js';
import type { Authority } from './authority.js';
import type { ClusterTime } from './cluster-time.js';
import type { Consensus } from './consensus.js';
import type { Links } from './links.js';
import type { Presence } from './presence.js';

/** The parts of a running node, as its calls and its background work see them. */
export interface Context {
  id: number;
  identity: Identity;
  cluster: ClusterKeys;
  clock: Clock;
  random: Random;
  logger: Logger;
  time: ClusterTime;
  endpoint: Endpoint;
  links: Links;
  catalog: Catalog;
  shards: ShardStore;
  consensus: Consensus;
  presence: Presence;
  authority: Authority;
}

export function contactOf({ identity, endpoint }: Context, key: Buffer): Contact {
  if (!key.equals(identity.channel.publicKey)) return endpoint.book.contactOf(key);
  return { key, addresses: endpoint.network.addresses().slice(0, MAX_ADDRESSES) };
}

export function allContacts(context: Context): Contact[] {
  return context.catalog.roster.nodes().map(({ key }) => contactOf(context, key));
}

/** Only a leader knows who is down. Without one, a client finds out by trying. */
export function holderOf(context: Context, { id, name, key }: NodeRecord): Holder {
  const isUp = !context.consensus.isLeading || context.presence.isUp(id);
  return { id, name, isUp, contact: contactOf(context, key) };
}
