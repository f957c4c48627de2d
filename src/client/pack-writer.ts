import { abortable } from '../base/abort.js';
import { sleep } from '../base/clock.js';
import { hasCode, LanStoreError, present } from '../base/errors.js';
import { MAX_NODES } from '../base/limits.js';
import type { Code } from '../fec/codec.js';
import { ShardLayout } from '../fec/layout.js';
import { indexes } from '../fec/lanes.js';
import { batchesOf, encodePack } from '../fec/stripes.js';
import type { Holder, RequestOf, ResponseOf, VotedPack } from '../protocol/calls.js';
import { Penalties } from './penalties.js';
import type { Session } from './session.js';
import { deliverShards, type Vote } from './shard-delivery.js';
import type { Transaction } from './transaction.js';

/** Each try but the last few loses at least one node. */
const MOST_TRIES = MAX_NODES;
/** Tries on nodes that have failed already, when there are no others. */
const MOST_SECOND_CHANCES = 2;
const SECOND_CHANCE_PAUSE_MS = 300;

type Placement = ResponseOf<'placePack'>;

/** One try at storing a pack. */
interface Attempt extends Placement {
  id: Buffer;
  content: Buffer;
  layout: ShardLayout;
  /** Those that have not been sent a shard yet. */
  spares: Set<Holder>;
  troubles: Troubles;
}

/** Stores packs on k+m distinct machines. */
export class PackWriter {
  /** Of the latest pack. */
  code: Code | undefined;
  /** The nodes whose disks have failed a write, so that what they took before is in doubt. */
  readonly broken = new Set<number>();
  readonly #penalties: Penalties;
  /** The nodes that hold something of this upload. */
  readonly holders = new Map<number, Holder>();

  constructor(
    private readonly session: Session,
    private readonly transaction: Transaction,
    private readonly signal: AbortSignal,
  ) {
    this.#penalties = new Penalties(session.clock);
  }

  /** Whether a node that holds some of this upload has been in trouble lately. */
  get isShaken(): boolean {
    return [...this.broken, ...this.#penalties.current()].some((node) => this.holders.has(node));
  }

  /** Resolves once every shard is durable. */
  async store(content: Buffer): Promise<VotedPack> {
    const troubles = new Troubles();
    await this.transaction.ticket();
    for (let tries = 0; tries < MOST_TRIES; tries++) {
      const voted = await this.#send(
        content,
        await this.#place(content.length, troubles),
        troubles,
      );
      if (voted) return voted;
      if (troubles.toError().code === 'over-quota') break;
    }
    throw troubles.toError();
  }

  /** Without the nodes in trouble if that is possible, and otherwise with them. */
  async #place(bytes: number, troubles: Troubles): Promise<Placement> {
    const { link, clock } = this.session;
    const avoid = [...new Set([...this.#penalties.current(), ...this.broken, ...troubles.nodes])];
    try {
      return await link.askLeader('placePack', { bytes, avoid }, this.signal);
    } catch (error) {
      if (avoid.length === 0 || !hasCode(error, 'unavailable', 'no-space')) throw error;
    }
    if (troubles.nodes.length > 0) await sleep(clock, SECOND_CHANCE_PAUSE_MS, this.signal);
    const placement = await link.askLeader('placePack', { bytes, avoid: [] }, this.signal);
    if (++troubles.secondChances > MOST_SECOND_CHANCES) throw troubles.toError();
    return placement;
  }

  async #send(
    content: Buffer,
    { code, holders }: Placement,
    troubles: Troubles,
  ): Promise<VotedPack | undefined> {
    const [id, width] = [this.transaction.newPackId(), code.k + code.m];
    const layout = new ShardLayout(content.length, code.k);
    const spares = new Set(holders.slice(width));
    const attempt = { id, content, layout, code, holders, spares, troubles };
    this.code = code;
    const votes: (Vote & { root: Buffer })[] = [];
    for (const batch of batchesOf(indexes(0, width), layout)) {
      const more = await this.#sendBatch(attempt, batch);
      if (!more) return undefined;
      votes.push(...more);
    }
    for (const { holder } of votes) {
      this.holders.set(holder.id, holder);
      this.#penalties.didWell(holder.id);
    }
    const shards = votes.map(({ holder, root }) => ({ node: holder.id, root }));
    return {
      pack: { id, bytes: content.length, code, shards },
      receipts: votes.map(({ receipt }) => receipt),
    };
  }

  /** Makes and delivers the shards with these indexes. */
  async #sendBatch(
    { id, content, layout, code, holders, spares, troubles }: Attempt,
    batch: number[],
  ): Promise<(Vote & { root: Buffer })[] | undefined> {
    const { clock, codec, pool } = this.session;
    const shards = await encodePack(codec, code, content, batch, (bytes) => pool.take(bytes));
    const roots = shards.map((shard) => layout.rootOf(shard));
    const sending: Promise<unknown>[] = [];
    try {
      const votes = await deliverShards({
        clock,
        k: code.k,
        holders: batch.map((index) => present(holders[index])),
        spares: [...spares],
        signal: this.signal,
        send: (at, holder, signal) => {
          spares.delete(holder);
          const description = {
            pack: id,
            index: present(batch[at]),
            packBytes: content.length,
            code,
            root: present(roots[at]),
          };
          const sent = this.#sendShard(holder, description, present(shards[at]), signal);
          sending.push(sent);
          return sent;
        },
        onTrouble: (holder, error) => this.#onTrouble(holder, error, troubles),
      });
      return votes?.map((vote, at) => ({ ...vote, root: present(roots[at]) }));
    } finally {
      // Aborted calls read their shards until they have settled.
      await Promise.allSettled(sending);
      for (const shard of shards) pool.give(shard);
    }
  }

  async #sendShard(
    holder: Holder,
    description: Omit<RequestOf<'writeShard'>, 'ticket'>,
    body: Buffer,
    signal: AbortSignal,
  ): Promise<Buffer> {
    const write = async (ticket: Promise<Buffer>): Promise<Buffer> => {
      const request = { ...description, ticket: await abortable(ticket, signal) };
      return (await this.session.link.askHolder(holder, 'writeShard', request, { body, signal }))
        .receipt;
    };
    try {
      return await write(this.transaction.ticket());
    } catch (error) {
      if (!hasCode(error, 'ticket-expired')) throw error;
      return await write(this.transaction.renew());
    }
  }

  #onTrouble(holder: Holder, error: Error, troubles: Troubles): void {
    this.#penalties.add(holder.id);
    troubles.add(holder, error);
    if (hasCode(error, 'local-io')) this.broken.add(holder.id);
  }
}

/** What went wrong with the nodes that one pack was offered to. */
class Troubles {
  secondChances = 0;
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
    const code =
      all.length > 0 && all.every(({ error }) => hasCode(error, 'no-space'))
        ? 'no-space'
        : 'unavailable';
    return new LanStoreError(
      code,
      `Too few nodes took the data. ${causes.join(' ')} See "lanstore status".`,
    );
  }
}
