/**
 * Carries out a repair plan on a member: it reads a pack's shards, makes the wanted ones, and stores them on their
 * targets. It decides nothing (see repair-policy.ts), and changes nothing in the catalog.
 *
 * It works on ciphertext, within a fixed budget of memory, and uses no shard that does not match its root in the
 * catalog.
 */
import { ByteSemaphore, withBytes } from '../../base/byte-semaphore.js';
import { hasCode, LanStoreError, present } from '../../base/errors.js';
import { MIB } from '../../base/limits.js';
import type { ErasureCodec } from '../../fec/codec.js';
import { ShardLayout } from '../../fec/layout.js';
import {
  batchesOf,
  decodeStripes,
  encodePack,
  partsOf,
  rebuildShards,
  type StripeRange,
} from '../../fec/stripes.js';
import type { BandwidthLimiter } from '../../mcast/channel/bandwidth-limiter.js';
import type { RequestOf, ResponseOf } from '../../protocol/calls.js';
import type { Pack } from '../../protocol/records.js';
import { raceShards } from '../../shards/shard-race.js';
import type { Runtime } from '../runtime.js';
import { fetchIntact, loadShardOf, type ShardReadParts } from '../storage/intact-shard.js';
import type { StorageService } from '../storage/storage-service.js';

/** The bytes of packs that are worked on at once: two of the usual size. Their shards come on top. */
const WORKING_BYTES = 16 * MIB;
/** When a shard takes longer than this to arrive, another one is fetched as well. */
const SLOW_FETCH_MS = 2000;

type RebuildRequest = RequestOf<'mendPack'>;
type Rebuilt = ResponseOf<'mendPack'>;

interface RebuilderParts extends ShardReadParts, Runtime {
  codec: ErasureCodec;
  sending: BandwidthLimiter;
}

export class ShardRebuilder {
  readonly #memory = new ByteSemaphore(WORKING_BYTES);

  constructor(
    private readonly parts: RebuilderParts,
    private readonly storage: StorageService,
  ) {}

  /** Returns the receipts of the targets that have stored their shards. A target that fails is left out. */
  rebuild(request: RebuildRequest, signal: AbortSignal): Promise<Rebuilt> {
    for (const { contact } of request.holders) this.parts.endpoint.book.learn(contact);
    return withBytes(
      this.#memory,
      request.compaction ? WORKING_BYTES : request.pack.bytes,
      signal,
      () => this.#rebuildInBatches(request, signal),
    );
  }

  async #rebuildInBatches(request: RebuildRequest, signal: AbortSignal): Promise<Rebuilt> {
    const { code } = request.recode ?? request.pack;
    const content = request.recode && (await this.#newContent(request, signal));
    const receipts: Rebuilt['receipts'] = [];
    const layout = new ShardLayout(newPackBytes(request), code.k);
    for (const targets of batchesOf(request.targets, layout)) {
      const indexes = targets.map(({ index }) => index);
      const shards = await (content
        ? encodePack(this.parts.codec, code, content, indexes)
        : this.#copyOrRebuild({ ...request, targets }, signal));
      const stored = targets.map(({ index, node }, at) =>
        this.#store(request, index, node, present(shards[at]), signal),
      );
      for (const one of await Promise.allSettled(stored))
        if (one.status === 'fulfilled') receipts.push(one.value);
      if (signal.aborted) break;
    }
    return { receipts };
  }

  async #newContent(request: RebuildRequest, signal: AbortSignal): Promise<Buffer> {
    const { pack, compaction } = request;
    if (!compaction) return this.#decodePack(request, signal);
    const content = Buffer.alloc(newPackBytes(request));
    for (const source of [pack, ...compaction.others]) {
      const bytes = await this.#decodePack({ ...request, pack: source }, signal);
      for (const { pack: id, start, end, to } of compaction.relocations)
        if (id.equals(source.id)) bytes.copy(content, to, start, end);
    }
    return content;
  }

  async #decodePack(request: RebuildRequest, signal: AbortSignal): Promise<Buffer> {
    const { bytes, code } = request.pack;
    const layout = new ShardLayout(bytes, code.k);
    const stripes: StripeRange = [0, layout.stripeCount];
    const fragments = partsOf(await this.#fetchAnyK(request, signal), layout, stripes);
    const content = Buffer.allocUnsafe(bytes);
    await decodeStripes(this.parts.codec, code, layout, stripes, fragments, content);
    return content;
  }

  /**
   * Uses intact copies if all wanted shards have one, here or on their target or holder. Otherwise decodes k others.
   */
  async #copyOrRebuild(request: RebuildRequest, signal: AbortSignal): Promise<Buffer[]> {
    const { pack, targets } = request;
    const copies = await Promise.all(
      targets.map((target) => this.#copyOf(request, target, signal)),
    );
    if (copies.every((copy) => copy !== undefined)) return copies;
    const layout = new ShardLayout(pack.bytes, pack.code.k);
    const wanted = targets.map(({ index }) => index);
    const sources = await this.#fetchAnyK(request, signal);
    const shards = await rebuildShards(this.parts.codec, pack.code, layout, sources, wanted);
    if (
      shards.every((shard, at) =>
        pack.shards[present(wanted[at])]?.root.equals(layout.rootOf(shard)),
      )
    )
      return shards;
    throw new LanStoreError('unavailable', 'The shards of the pack do not belong together.');
  }

  async #copyOf(
    request: RebuildRequest,
    { index, node: target }: RebuildRequest['targets'][number],
    signal: AbortSignal,
  ): Promise<Buffer | undefined> {
    const { node } = present(request.pack.shards[index]);
    const own =
      (await loadShardOf(this.parts.shards, request.pack, index)) ??
      // A storage-only node may have come back with the shard, and cannot do this work itself.
      (target !== node && this.parts.trust.node(target)?.role === 'storage'
        ? await this.#fetch(request.pack, index, target, signal).catch(() => undefined)
        : undefined);
    if (own || node === this.parts.id || !isUp(request, node)) return own;
    return this.#fetch(request.pack, index, node, signal).catch(() => undefined);
  }

  async #fetchAnyK(request: RebuildRequest, signal: AbortSignal): Promise<Map<number, Buffer>> {
    const { pack } = request;
    const { id, clock, random } = this.parts;
    // This node's shard comes first, and those on absent nodes last. The random order spreads the load.
    const order = pack.shards
      .map(({ node }, index) => ({
        index,
        rank: node === id ? 0 : random.fraction() + (isUp(request, node) ? 1 : 2),
      }))
      .sort((a, b) => a.rank - b.rank)
      .map(({ index }) => index);
    const { arrived } = await raceShards({
      clock,
      k: pack.code.k,
      order,
      hedgeAfterMs: SLOW_FETCH_MS,
      minLagMs: SLOW_FETCH_MS / 4,
      signal,
      fetch: (index, racing) => this.#fetch(pack, index, present(pack.shards[index]).node, racing),
    });
    if (arrived.size === pack.code.k) return arrived;
    throw new LanStoreError(
      'unavailable',
      `Only ${arrived.size} of the ${pack.code.k} shards that it needs can be read.`,
    );
  }

  /** Reads an intact shard. If it is damaged, asks its node to check it, so that the damage gets reported. */
  async #fetch(pack: Pack, index: number, node: number, signal: AbortSignal): Promise<Buffer> {
    const { id, links, authority } = this.parts;
    const bytes = await fetchIntact(this.parts, pack, index, node, signal);
    if (bytes) return bytes;
    const shard = { ticket: authority.ownTicket('read', pack.id), pack: pack.id, index };
    await (node === id
      ? this.storage.scrubber.check(shard)
      : links.call(node, 'checkShard', shard, { signal }));
    throw new LanStoreError('corrupt', 'The shard does not match its checksums.');
  }

  async #store(
    request: RebuildRequest,
    index: number,
    node: number,
    body: Buffer,
    signal: AbortSignal,
  ): Promise<Rebuilt['receipts'][number]> {
    const { id, sending, authority, links } = this.parts;
    const { round } = request;
    const { id: pack, code } = request.recode ?? request.pack;
    const packBytes = newPackBytes(request);
    const root = new ShardLayout(packBytes, code.k).rootOf(body);
    const description = { pack, index, packBytes, code, root };
    const send = async (): Promise<{ receipt: Buffer }> => {
      await sending.wait('repair', body.length, signal);
      const write = { ...description, round, ticket: authority.ownTicket('write', pack) };
      return links.call(node, 'writeShard', write, { body, signal });
    };
    const { receipt } =
      node === id
        ? await this.storage.shardWriter.store(description, body, round, signal)
        : await send().catch((error: unknown) => {
            // The channel may date from before the target lost power. One retry spares the target minutes of penalty.
            if (hasCode(error, 'unreachable')) return send();
            throw error;
          });
    return { index, root, receipt };
  }
}

export function newPackBytes({
  pack,
  compaction,
}: Pick<RebuildRequest, 'pack' | 'compaction'>): number {
  return compaction
    ? compaction.relocations.reduce((sum, { start, end }) => sum + end - start, 0)
    : pack.bytes;
}

function isUp({ holders }: RebuildRequest, node: number): boolean {
  return holders.some((holder) => holder.id === node && holder.isUp);
}
