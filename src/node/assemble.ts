import { type Clock } from '../base/clock.js';
import { MIB } from '../base/limits.js';
import type { Logger } from '../base/logger.js';
import type { Random } from '../base/random.js';
import type { Catalog } from '../catalog/catalog.js';
import type { ErasureCodec } from '../fec/codec.js';
import type { Contact } from '../mcast/address-book.js';
import type { Address } from '../mcast/address.js';
import { Endpoint } from '../mcast/endpoint.js';
import type { Network } from '../mcast/network.js';
import type { ShardStore } from '../persist/shard-store.js';
import { identityFrom } from '../security/keys.js';
import { Authority } from './authority.js';
import { ClusterTime } from './cluster-time.js';
import { Consensus, type DurableLog } from './consensus.js';
import type { Context } from './context.js';
import { idOf, type NodeKeys } from './data-folder.js';
import { Links } from './links.js';
import type { Retention } from './log-trimmer.js';
import type { Notes } from './notes.js';
import { Presence } from './presence.js';
import { type Description } from './reporter.js';
import type { CatalogDisk } from './snapshots.js';

/** Memory for shards that are arriving or being written. */
const ARRIVING_BYTES = 32 * MIB;

/** All that a node touches outside itself, so that a test can supply any of it. */
export interface NodeParts extends Description {
  keys: NodeKeys;
  clock: Clock;
  random: Random;
  logger: Logger;
  network: Network;
  codec: ErasureCodec;
  /** Aligned with the catalog. */
  log: DurableLog;
  retention?: Retention;
  /** With this run begun. */
  notes: Notes;
  catalog: Catalog;
  catalogDisk: CatalogDisk;
  shards: ShardStore;
  /** Where other nodes were last seen. */
  contacts: Contact[];
  peers(): Promise<Address[]>;
  /** The larger of the machine's CPU and memory load, from 0 to 1. */
  load(): number;
  /** The node must be stopped, and started again with the catalog that it has fetched. */
  onSnapshot(): void;
  onFatal(error: unknown): void;
}

export interface NodeEvents {
  signal: AbortSignal;
  onNetworkChange(): void;
  onLeaderChange(): void;
}

export function assemble(parts: NodeParts, events: NodeEvents): Context {
  const { keys, clock, random, logger, network, catalog, shards, codec, notes } = parts;
  const { cluster, certificate } = keys;
  const { signal } = events;
  const identity = identityFrom(keys.seed);
  const id = idOf(keys);
  const { roster } = catalog;
  const endpoint = new Endpoint({
    clock,
    random,
    network,
    credentials: { cluster, keyPair: identity.channel, certificate },
    bulkBytes: ARRIVING_BYTES,
    onNetworkChange: () => events.onNetworkChange(),
  });
  for (const contact of parts.contacts)
    if (!contact.key.equals(endpoint.key)) endpoint.book.learn(contact);
  const links = new Links(clock, endpoint, roster);
  const time = new ClusterTime(clock);
  const authority = new Authority(catalog, time);
  const consensus = new Consensus({
    ...parts,
    id,
    links,
    broadcast: (bytes) => endpoint.broadcasts.send(bytes),
    onLeaderChange: () => events.onLeaderChange(),
  });
  endpoint.broadcasts.audience = {
    key: () => authority.groupKey(),
    onMessage: (bytes) => consensus.receive(bytes),
  };
  const presence = new Presence({ id, clock, logger, roster, links, signal });
  return {
    id,
    identity,
    cluster,
    clock,
    random,
    logger,
    time,
    endpoint,
    links,
    catalog,
    shards,
    consensus,
    presence,
    authority,
    codec,
    notes,
    signal,
  };
}
