import { Scope } from '../base/abort.js';
import { type Cancel, type Clock, every } from '../base/clock.js';
import { hasCode, LanStoreError, messageOf } from '../base/errors.js';
import { MIB } from '../base/limits.js';
import type { Logger } from '../base/logger.js';
import type { Random } from '../base/random.js';
import { SECOND_MS } from '../base/units.js';
import type { Catalog } from '../catalog/catalog.js';
import type { Address } from '../mcast/address.js';
import type { Contact } from '../mcast/address-book.js';
import type { Service } from '../mcast/connection.js';
import { Endpoint } from '../mcast/endpoint.js';
import type { Network } from '../mcast/network.js';
import type { ShardStore } from '../persist/shard-store.js';
import { CONSENSUS_METHOD } from '../protocol/calls.js';
import { dispatch, type Handlers } from '../protocol/invoke.js';
import { certificates } from '../security/credentials.js';
import { identityFrom } from '../security/keys.js';
import { adminCalls } from './admin-calls.js';
import { Authority } from './authority.js';
import { ClusterTime } from './cluster-time.js';
import { Collector } from './collector.js';
import { Consensus, type DurableLog, TICK_MS } from './consensus.js';
import type { Context } from './context.js';
import type { NodeKeys } from './data-folder.js';
import { expireTransactions, fillSeat } from './leader-duties.js';
import { Links } from './links.js';
import { lookupCalls } from './lookup-calls.js';
import { membershipCalls } from './membership-calls.js';
import { Neighbours } from './neighbours.js';
import { Presence } from './presence.js';
import { type Description, Reporter } from './reporter.js';
import { shardCalls } from './shard-calls.js';
import { uploadCalls } from './upload-calls.js';

/** Memory for shards that are arriving or being written. */
const ARRIVING_BYTES = 32 * MIB;
const TICKS_PER_SECOND = SECOND_MS / TICK_MS;
const CHORE_TICKS = 10 * TICKS_PER_SECOND;

/** All that a node touches outside itself, so that a test can supply any of it. */
export interface NodeParts extends Description {
  keys: NodeKeys;
  clock: Clock;
  random: Random;
  logger: Logger;
  network: Network;
  log: DurableLog;
  catalog: Catalog;
  shards: ShardStore;
  /** Where other nodes were last seen. */
  contacts: Contact[];
  peers(): Promise<Address[]>;
  onFatal(error: unknown): void;
}

/** A member of the cluster: it stores shards, keeps the catalog and may lead. */
export class Node {
  readonly context: Context;
  readonly #neighbours: Neighbours;
  readonly #reporter: Reporter;
  readonly #collector: Collector;
  readonly #lifetime = new Scope();
  readonly #stopTicking: Cancel;
  #ticks = 0;
  #chores: Promise<void> | undefined;

  constructor(parts: NodeParts) {
    const { clock, shards, name, zone } = parts;
    const context = (this.context = this.#assemble(parts));
    for (const contact of parts.contacts) context.endpoint.book.learn(contact);
    this.#neighbours = new Neighbours({
      ...parts,
      endpoint: context.endpoint,
      roster: context.catalog.roster,
    });
    this.#reporter = new Reporter(context, this.#neighbours, { name, zone });
    this.#collector = new Collector(context);
    shards
      .scan((shard) => {
        if (!this.#lifetime.signal.aborted) this.#collector.watch(shard);
      })
      .catch((error: unknown) => parts.onFatal(error));
    context.endpoint.serve(this.#service(), () => context.consensus.isLeading);
    // One timer for everything: each wake-up costs an idle PC more than the work it does.
    this.#stopTicking = every(clock, TICK_MS, () => this.#tick());
    this.#neighbours.everySecond(false);
  }

  /** The caller then closes the log and the catalog. */
  async stop(): Promise<void> {
    this.#lifetime.end();
    this.#stopTicking();
    await Promise.all([this.context.consensus.stop(), this.context.endpoint.close(), this.#chores]);
  }

  #assemble(parts: NodeParts): Context {
    const { keys, clock, random, logger, network, catalog, shards } = parts;
    const { cluster, certificate } = keys;
    const identity = identityFrom(keys.seed);
    const certified = certificate && certificates.check(certificate, cluster.authority);
    if (!certified?.key.equals(identity.channel.publicKey)) {
      throw new LanStoreError(
        'corrupt',
        "The node's certificate does not match its key: node.json is damaged.",
      );
    }
    const { id } = certified;
    const { roster } = catalog;
    const endpoint = new Endpoint({
      clock,
      random,
      network,
      credentials: { cluster, keyPair: identity.channel, certificate },
      bulkBytes: ARRIVING_BYTES,
      onNetworkChange: () => this.#onNetworkChange(),
    });
    const links = new Links(clock, endpoint, roster);
    const time = new ClusterTime(clock);
    const consensus = new Consensus({
      ...parts,
      id,
      links,
      onLeaderChange: () => this.#onLeaderChange(),
    });
    const presence = new Presence({ id, clock, logger, roster, links });
    const authority = new Authority(catalog, time);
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
    };
  }

  #service(): Service {
    const { context } = this;
    const handlers: Handlers = {
      ...membershipCalls(context),
      ...adminCalls(context),
      ...lookupCalls(context),
      ...uploadCalls(context),
      ...shardCalls(context, this.#collector),
    };
    return {
      async onRequest(request) {
        context.links.hear(request.connection.peer);
        try {
          return await dispatch(handlers, request);
        } catch (error) {
          if (!(error instanceof LanStoreError) || error.code === 'internal') {
            context.logger.error({ err: error, method: request.method }, 'A call failed');
          }
          throw error;
        }
      },
      onTell(method, head, { peer }) {
        const from = context.links.hear(peer);
        if (from !== undefined && method === CONSENSUS_METHOD)
          context.consensus.receive(from, head);
      },
    };
  }

  #tick(): void {
    const { consensus, presence } = this.context;
    consensus.tick();
    if (consensus.isLeading) fillSeat(this.context);
    if (++this.#ticks % TICKS_PER_SECOND !== 0) return;
    if (consensus.isLeading) presence.watch();
    this.#neighbours.everySecond(consensus.leader !== undefined);
    this.#reporter.everySecond();
    if (this.#ticks % CHORE_TICKS === 0)
      this.#chores ??= this.#doChores().finally(() => (this.#chores = undefined));
  }

  async #doChores(): Promise<void> {
    try {
      await this.#collector.sweep(this.#lifetime.signal);
      await expireTransactions(this.context);
    } catch (error) {
      if (!hasCode(error, 'not-leader'))
        this.context.logger.warn({ cause: messageOf(error) }, 'Collection failed');
    }
  }

  #onLeaderChange(): void {
    const { consensus, presence, catalog, time, logger } = this.context;
    const { leader, isLeading } = consensus;
    if (isLeading) time.lead();
    presence.onLeaderChange(isLeading);
    this.#reporter.reportNow();
    if (leader === undefined) logger.warn({}, 'There is no leader');
    else if (isLeading)
      logger.info({ voters: consensus.voters.length }, 'This node leads the cluster');
    else
      logger.info(
        { leader: catalog.roster.node(leader)?.name ?? `node ${leader}` },
        'Following the leader',
      );
  }

  #onNetworkChange(): void {
    const { links, endpoint, logger } = this.context;
    logger.info(
      { addresses: endpoint.network.addresses().map(({ host }) => host) },
      'The network has changed',
    );
    links.forgetFailures();
    this.#neighbours.onNetworkChange();
    this.#reporter.reportNow();
  }
}
