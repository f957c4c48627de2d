/**
 * Stores an upload's packs, each on k+m distinct machines: it asks the leader for a placement, sends the shards
 * directly or through a relay, and tries again without the nodes that fail.
 *
 * Each `Upload` has its own, which remembers the nodes that hold its shards and those that have failed. `store`
 * returns a pack only with a receipt for every shard.
 */
import { abortable } from '../../base/abort.js';
import { sleep } from '../../base/clock.js';
import { hasCode, LanStoreError } from '../../base/errors.js';
import { packNumberOf } from '../../base/ids.js';
import { MAX_NODES, MIB } from '../../base/limits.js';
import { ByteSemaphore, withBytes } from '../../base/byte-semaphore.js';
import type { ShardDescription } from '../../persist/shards/shard-file.js';
import type { RequestOf, ResponseOf } from '../../protocol/calls.js';
import type { Holder } from '../../protocol/calls/declare.js';
import type { StoredPack } from '../../protocol/calls/upload-calls.js';
import type { CallOptions } from '../../protocol/invoke.js';
import type { Destination } from './destination.js';
import { PackRelays } from './pack-relays.js';
import {
  codedBytesOf,
  type PlacedPack,
  sendPack,
  type ShardReceipt,
} from '../../shards/pack-sender.js';
import { SLOW_LINK_PENALTY_MS, Penalties } from '../../shards/penalties.js';
import { RouteChoice, type LinkPermit } from './route-choice.js';
import type { Session } from '../cluster/session.js';
import type { Transaction } from './transaction.js';

/** Each try but the last few loses at least one node. */
const MAX_TRIES = MAX_NODES;
/** Tries on nodes that have failed already, when there are no others. */
const MAX_FALLBACK_TRIES = 2;
const FALLBACK_PAUSE_MS = 300;
/** The memory for the coded shards of packs that are sent directly. */
const SHARD_BYTES = 36 * MIB;

type Placement = ResponseOf<'placePack'>;

export class PackWriter {
  /** The nodes whose disks have failed a write, so that what they took before is in doubt. */
  readonly broken = new Set<number>();
  /** The nodes that hold a shard of this upload. */
  readonly holders = new Map<number, Holder>();
  /** The least further parity of this upload's packs: so many holders may go away with every margin still whole. */
  furtherParity = Infinity;
  /** The destination of each stored pack, by its number, for storing it again. */
  readonly destinations = new Map<number, Destination>();
  readonly #penalties: Penalties;
  readonly #routes: RouteChoice;
  readonly #relays: PackRelays;
  readonly #shardMemory = new ByteSemaphore(SHARD_BYTES);

  constructor(
    private readonly session: Session,
    private readonly transaction: Transaction,
    private readonly signal: AbortSignal,
  ) {
    this.#penalties = new Penalties(session.clock);
    this.#routes = new RouteChoice(session);
    this.#relays = new PackRelays({
      session,
      signal,
      isPenalized: (node) => this.#penalties.has(node),
      onFailure: (...failure) => this.#penalize(...failure),
    });
  }

  /** Whether so many nodes with shards of this upload have failed lately that a pack may lack some of its margin. */
  get hasSuspectHolder(): boolean {
    const suspects = [...new Set([...this.broken, ...this.#penalties.current()])];
    return suspects.filter((node) => this.holders.has(node)).length > this.furtherParity;
  }

  /** Resolves once every shard is durable. */
  async store(content: Buffer, destination: Destination): Promise<StoredPack> {
    const failures = new NodeFailures();
    await this.transaction.ticket();
    for (let tries = 0; tries < MAX_TRIES; tries++) {
      const permit = await this.#routes.acquire(content.length, this.signal);
      const stored = await this.#try(content, destination, permit, tries === 0, failures).finally(
        () => permit.end(),
      );
      if (stored) return stored;
      if (failures.toError().code === 'over-quota') break;
    }
    throw failures.toError();
  }

  /** Only a pack's first try may go by a relay, so that no fault of relays can fail an upload. */
  async #try(
    content: Buffer,
    destination: Destination,
    permit: LinkPermit,
    mayRelay: boolean,
    failures: NodeFailures,
  ): Promise<StoredPack | undefined> {
    const relaying = mayRelay
      ? { isWanted: permit.wantsRelay, shunned: this.#relays.shunned.current() }
      : undefined;
    const placement = await destination.place((wish) =>
      this.#place({ ...wish, bytes: content.length, relaying }, failures),
    );
    const { code, holders, relay, assignment, furtherParity = 0 } = placement;
    const pack = { id: this.transaction.newPackId(), content, code, holders, furtherParity };
    const receipts = await (relay
      ? this.#relays.send(pack, relay, await this.transaction.ticket(), permit)
      : this.#sendDirectly(pack, permit, failures));
    if (!receipts) return undefined;
    this.furtherParity = Math.min(this.furtherParity, furtherParity);
    this.destinations.set(packNumberOf(pack.id), destination);
    for (const { holder } of receipts) {
      this.holders.set(holder.id, holder);
      this.#penalties.recordSuccess(holder.id);
    }
    const shards = receipts.map(({ holder, root }) => ({ node: holder.id, root }));
    return {
      pack: { id: pack.id, bytes: content.length, code, shards },
      receipts: receipts.map(({ receipt }) => receipt),
      assignment,
    };
  }

  /** Asks for a placement that avoids the nodes that have failed, and falls back on one that includes them. */
  async #place(
    wish: Omit<RequestOf<'placePack'>, 'avoid'>,
    failures: NodeFailures,
  ): Promise<Placement> {
    const { link, clock } = this.session;
    const avoid = [...new Set([...this.#penalties.current(), ...this.broken, ...failures.nodes])];
    try {
      return await link.askLeader('placePack', { ...wish, avoid }, this.signal);
    } catch (error) {
      if (avoid.length === 0 || !hasCode(error, 'unavailable', 'no-space')) throw error;
    }
    if (failures.nodes.length > 0) await sleep(clock, FALLBACK_PAUSE_MS, this.signal);
    const anyNodes = { ...wish, relaying: undefined, avoid: [] };
    const placement = await link.askLeader('placePack', anyNodes, this.signal);
    if (++failures.fallbackTries > MAX_FALLBACK_TRIES) throw failures.toError();
    return placement;
  }

  #sendDirectly(
    pack: PlacedPack<Holder>,
    permit: LinkPermit,
    failures: NodeFailures,
  ): Promise<ShardReceipt<Holder>[] | undefined> {
    const { clock, codec, pool, endpoint } = this.session;
    const { code, content } = pack;
    const signal = this.signal;
    const isChoked = ({ contact }: Holder): boolean =>
      endpoint.connectionTo(contact.key)?.channel.isSaturated ?? false;
    let sentCount = 0;
    // The pack counts as sent once any k shards have left, so one slow node cannot delay the next pack.
    const onSent = (): void => {
      if (++sentCount === code.k) permit.sent('direct', code);
    };
    return withBytes(this.#shardMemory, codedBytesOf(code, content.length), signal, () =>
      sendPack<Holder>(
        {
          clock,
          codec,
          pool,
          signal,
          isSaturated: isChoked,
          write: (holder, description, body, sending) =>
            this.#sendShard(holder, description, { body, signal: sending, onSent }),
          onHolderFailed: (holder, error) => {
            failures.add(holder, error);
            this.#penalize(holder, error, isChoked(holder));
          },
        },
        pack,
      ),
    );
  }

  async #sendShard(
    holder: Holder,
    description: ShardDescription,
    options: CallOptions & { signal: AbortSignal },
  ): Promise<Buffer> {
    const write = async (ticket: Promise<Buffer>): Promise<Buffer> => {
      const request = { ...description, ticket: await abortable(ticket, options.signal) };
      return (await this.session.link.askHolder(holder, 'writeShard', request, options)).receipt;
    };
    try {
      return await write(this.transaction.ticket());
    } catch (error) {
      if (!hasCode(error, 'ticket-expired')) throw error;
      return await write(this.transaction.renew());
    }
  }

  #penalize({ id }: Holder, error: Error, isChoked: boolean): void {
    this.#penalties.add(id, isChoked ? SLOW_LINK_PENALTY_MS : undefined);
    if (hasCode(error, 'local-io')) this.broken.add(id);
  }
}

/** What went wrong with the nodes that one pack was offered to. */
class NodeFailures {
  fallbackTries = 0;
  readonly #byNode = new Map<number, { name: string; error: Error }>();

  get nodes(): number[] {
    return [...this.#byNode.keys()];
  }

  add({ id, name }: Holder, error: Error): void {
    this.#byNode.set(id, { name, error });
  }

  toError(): LanStoreError {
    const all = [...this.#byNode.values()];
    const { error: refusal } = all.find(({ error }) => hasCode(error, 'over-quota')) ?? {};
    if (refusal instanceof LanStoreError) return refusal;
    const causes = all.slice(0, 8).map(({ name, error }) => `${name}: ${error.message}`);
    const areFull = all.length > 0 && all.every(({ error }) => hasCode(error, 'no-space'));
    return new LanStoreError(
      areFull ? 'no-space' : 'unavailable',
      `Too few nodes took the data. ${causes.join(' ')} See "lanstore status".`,
    );
  }
}
