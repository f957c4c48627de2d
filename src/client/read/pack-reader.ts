/**
 * Reads stripes of a pack from whichever k of its nodes serve best, and reports damaged shards to their holders.
 *
 * A client's downloads share one reader, which remembers the nodes that were slow, silent or had damage, and asks those
 * last. `read` checks nothing. `readCarefully` uses only fragments that match the catalog's roots.
 */
import { throwIfAborted } from '../../base/abort.js';
import { hasCode, LanStoreError, present, toError } from '../../base/errors.js';
import { listedNames } from '../../base/text.js';
import { indexes } from '../../base/iteration.js';
import { matchesChecksum, ShardLayout, STRIPE_BYTES } from '../../fec/layout.js';
import { batchesOf, decodeStripes, type StripeRange } from '../../fec/stripes.js';
import type { ResponseOf } from '../../protocol/calls.js';
import type { Holder } from '../../protocol/calls/declare.js';
import type { Pack } from '../../protocol/records.js';
import { Penalties } from '../../shards/penalties.js';
import type { Session } from '../cluster/session.js';
import { raceShards } from '../../shards/shard-race.js';
import { adviceFor, MissingMachines } from '../backend/missing-machines.js';

/** A further shard is asked for once a read has taken `HEDGE_FACTOR` times the typical time, and at least this long. */
const MIN_HEDGE_MS = 300;
const HEDGE_FACTOR = 4;
/** For this long a node that did not answer is not dialled again, so that failing is quick. */
const SILENT_MS = 10_000;
/**
 * A careful read asks for this many shards beyond k at once: all of a usual code, but not the hundreds of a wide one.
 */
const CAREFUL_EXTRA_SHARDS = 6;

/** The error codes which mean that a shard is bad or missing, and not that its node is away. */
const DAMAGE = ['corrupt', 'malformed', 'not-found', 'local-io'] as const;

export type ShardState = 'alive' | 'offline' | 'invalid';

/** A pack with all that is needed to read it. */
export interface LocatedPack {
  pack: Pack;
  layout: ShardLayout;
  ticket: Buffer;
  holders: Map<number, Holder>;
}

/** Returns the packs of an answer, keyed by their ids in hex. */
export function locatePacks({
  packs,
  holders,
}: Pick<ResponseOf<'findContent'>, 'packs' | 'holders'>): Map<string, LocatedPack> {
  const byId = new Map(holders.map((holder) => [holder.id, holder]));
  return new Map(
    packs.map(({ pack, ticket }) => [
      pack.id.toString('hex'),
      { pack, layout: new ShardLayout(pack.bytes, pack.code.k), ticket, holders: byId },
    ]),
  );
}

export class PackReader {
  readonly #penalties: Penalties;
  readonly #silent = new Map<number, { untilMs: number; error: Error }>();
  readonly #warned = new Set<number>();
  /** A moving average of how long a read takes. */
  #typicalMs = 0;
  readonly #link = {
    receivedBytes: (): number => this.session.endpoint.receivedBytes,
    bytesPerMs: 0,
  };

  constructor(private readonly session: Session) {
    this.#penalties = new Penalties(session.clock);
  }

  /**
   * Reads stripes without checking them. The caller decrypts every chunk, and turns to `readCarefully` if one is bad.
   */
  async read(
    located: LocatedPack,
    stripes: StripeRange,
    output: Buffer,
    signal: AbortSignal,
  ): Promise<void> {
    const { clock, codec } = this.session;
    const { code } = located.pack;
    const { layout } = located;
    const start = layout.fragmentStart(stripes[0]);
    const end = layout.fragmentEnd(stripes[1] - 1);
    const startMs = clock.nowMs();
    const startBytes = this.#link.receivedBytes();
    const { arrived, failed, overtaken } = await raceShards({
      clock,
      k: code.k,
      order: this.preferred(located),
      link: this.#link,
      hedgeAfterMs: Math.max(MIN_HEDGE_MS, HEDGE_FACTOR * this.#typicalMs),
      fetch: (index, racing) => this.fetch(located, index, start, end, racing),
      signal,
    });
    for (const index of overtaken) this.#penalties.add(holderOf(located, index).id);
    for (const index of arrived.keys()) this.#penalties.recordSuccess(holderOf(located, index).id);
    if (arrived.size < code.k) throw tooFewShards(located, failed);
    this.#link.bytesPerMs = Math.max(
      0.9 * this.#link.bytesPerMs,
      (this.#link.receivedBytes() - startBytes) / Math.max(10, clock.nowMs() - startMs),
    );
    this.#typicalMs += (clock.nowMs() - startMs - this.#typicalMs) / 4;
    await decodeStripes(codec, code, layout, stripes, arrived, output);
    for (const part of arrived.values()) this.session.endpoint.recycle(part);
  }

  /** Reads more shards than it needs, and uses only fragments whose checksums lead up to the catalog's roots. */
  async readCarefully(
    located: LocatedPack,
    stripes: StripeRange,
    output: Buffer,
    signal: AbortSignal,
  ): Promise<void> {
    const { code, shards } = located.pack;
    const { layout } = located;
    const start = layout.fragmentStart(stripes[0]);
    const end = layout.fragmentEnd(stripes[1] - 1);
    const failed = new Map<number, Error>();
    const verified = indexes(stripes[0], stripes[1] - stripes[0]).map((stripe) => ({
      stripe,
      fragments: new Map<number, Buffer>(),
    }));
    const reports: Promise<unknown>[] = [];
    const markDamaged = (index: number): void => {
      if (failed.has(index)) return;
      failed.set(index, new LanStoreError('corrupt', 'Its shard is damaged.'));
      this.#warnOfDamage(holderOf(located, index));
      reports.push(this.#reportToHolder(located, index, signal));
    };
    const gather = async (index: number): Promise<void> => {
      const [table, part] = await Promise.all([
        this.fetch(located, index, 0, layout.tableBytes, signal),
        this.fetch(located, index, start, end, signal),
      ]);
      if (!shards[index]?.root.equals(layout.rootOf(table))) {
        markDamaged(index);
        return;
      }
      for (const { stripe, fragments } of verified) {
        const fragment = part.subarray(
          layout.fragmentStart(stripe) - start,
          layout.fragmentEnd(stripe) - start,
        );
        if (!matchesChecksum(table, stripe, fragment)) markDamaged(index);
        else if (fragments.size < code.k) fragments.set(index, fragment);
      }
    };
    const isLacking = (): boolean => verified.some(({ fragments }) => fragments.size < code.k);
    for (const order = this.preferred(located); order.length > 0 && isLacking();) {
      await Promise.all(
        order
          .splice(0, code.k + CAREFUL_EXTRA_SHARDS)
          .map((index) =>
            gather(index).catch((error: unknown) => failed.set(index, toError(error))),
          ),
      );
      throwIfAborted(signal);
    }
    await Promise.all(reports);
    if (isLacking()) throw tooFewShards(located, failed);
    for (const [at, { stripe, fragments }] of verified.entries()) {
      const target = output.subarray(at * STRIPE_BYTES);
      await decodeStripes(
        this.session.codec,
        code,
        layout,
        [stripe, stripe + 1],
        fragments,
        target,
      );
    }
  }

  /** Fetches every shard whole and returns their states. Bad ones are reported to their holders. */
  async inspect(located: LocatedPack, signal: AbortSignal): Promise<ShardState[]> {
    const { pack, layout } = located;
    const stateOf = async ([index, { root }]: [number, { root: Buffer }]): Promise<ShardState> => {
      if (!holderOf(located, index).isUp) return 'offline';
      try {
        if (layout.isIntact(await this.fetch(located, index, 0, layout.shardBytes, signal), root))
          return 'alive';
      } catch (error) {
        throwIfAborted(signal);
        if (!hasCode(error, ...DAMAGE)) return 'offline';
      }
      this.#warnOfDamage(holderOf(located, index));
      await this.#reportToHolder(located, index, signal);
      return 'invalid';
    };
    const states: ShardState[] = [];
    for (const batch of batchesOf([...pack.shards.entries()], layout))
      states.push(...(await Promise.all(batch.map(stateOf))));
    return states;
  }

  /** Treats a node as unreachable from now on, without dialling it. */
  giveUpOn(node: number): void {
    this.#silent.set(node, {
      untilMs: Infinity,
      error: new LanStoreError('unreachable', 'It is off.'),
    });
  }

  /** Gives every node another chance. */
  forgetSilence(): void {
    this.#silent.clear();
  }

  /**
   * Returns the shard indexes in the order to try them. Data shards come first, since they need no decoding, but any
   * good node comes before a doubtful one.
   */
  preferred(located: LocatedPack): number[] {
    const doubt = (index: number): number => {
      const { id, isUp } = holderOf(located, index);
      return isUp && !this.#silenceOf(id) ? Number(this.#penalties.has(id)) : 2;
    };
    return [...located.pack.shards.keys()].sort((a, b) => doubt(a) - doubt(b));
  }

  #silenceOf(node: number): Error | undefined {
    const silence = this.#silent.get(node);
    return silence && this.session.clock.nowMs() < silence.untilMs ? silence.error : undefined;
  }

  /** Fetches a range of one shard, without checking it. */
  async fetch(
    located: LocatedPack,
    index: number,
    start: number,
    end: number,
    signal: AbortSignal,
  ): Promise<Buffer> {
    const { link, clock } = this.session;
    const holder = holderOf(located, index);
    const silence = this.#silenceOf(holder.id);
    if (silence) throw silence;
    try {
      const request = { ticket: located.ticket, pack: located.pack.id, index, start, end };
      const { body } = await link.askHolder(holder, 'readShard', request, { signal });
      if (body.length !== end - start)
        throw new LanStoreError('corrupt', 'Its shard has the wrong length.');
      return body;
    } catch (error) {
      if (hasCode(error, 'unreachable'))
        this.#silent.set(holder.id, { untilMs: clock.nowMs() + SILENT_MS, error });
      if (hasCode(error, ...DAMAGE)) this.#warnOfDamage(holder);
      throw error;
    }
  }

  /** Reports a bad shard. Its holder checks the shard itself, and has it repaired. */
  #reportToHolder(located: LocatedPack, index: number, signal: AbortSignal): Promise<unknown> {
    const request = { ticket: located.ticket, pack: located.pack.id, index };
    return this.session.link
      .askHolder(holderOf(located, index), 'checkShard', request, { signal })
      .catch(() => undefined);
  }

  #warnOfDamage({ id, name }: Holder): void {
    this.#penalties.add(id);
    if (this.#warned.has(id)) return;
    this.#warned.add(id);
    this.session.warn(
      `A shard on ${name} is damaged or missing. It has been reported for repair. Check that machine's disk.`,
    );
  }
}

function holderOf({ pack, holders }: LocatedPack, index: number): Holder {
  return present(holders.get(present(pack.shards[index]).node), "a pack's nodes come with it");
}

function tooFewShards(located: LocatedPack, failed: Map<number, Error>): LanStoreError {
  const { k, m } = located.pack.code;
  for (const error of failed.values())
    if (hasCode(error, 'ticket-expired', 'newer-format')) return error;
  const failures = [...failed].map(([index, error]) => ({ ...holderOf(located, index), error }));
  const removed = failures.filter(({ isRemoved }) => isRemoved);
  const silent = failures.filter((one) => !one.isRemoved && hasCode(one.error, 'unreachable'));
  const refusing = failures.filter((one) => !one.isRemoved && !silent.includes(one));
  const namesOf = (some: Holder[]): string => listedNames(some.map(({ name }) => name));
  const lacking = failed.size - m;
  const damaged = refusing.filter(({ error }) => hasCode(error, ...DAMAGE));
  const isLost = removed.length + damaged.length > m;
  const bad = refusing.filter(({ error }) => hasCode(error, 'corrupt'));
  const others = refusing.filter((one) => !bad.includes(one));
  const gap = { nodes: silent.map(({ id }) => id), count: lacking };
  const causes = [
    silent.length > 0 &&
      !isLost &&
      adviceFor(
        [{ ...gap, count: Math.max(1, Math.min(lacking, silent.length)) }],
        located.holders,
      ),
    bad.length > 0 &&
      `The ${bad.length === 1 ? 'shard' : 'shards'} on ${namesOf(bad)} ${bad.length === 1 ? 'is' : 'are'} damaged.`,
    others[0] &&
      `Shards cannot be read on ${namesOf(others)}. ${others.length > 1 ? `On ${others[0].name}: ` : ''}${others[0].error.message}`,
    isLost &&
      removed.length > 0 &&
      `Its other shards were on nodes that have been removed: ${namesOf(removed)}.`,
  ].filter(Boolean);
  const message = `It needs ${k} of its ${k + m} nodes, and ${failed.size} failed. ${causes.join(' ')}`;
  return lacking > 0 && lacking <= silent.length
    ? new MissingMachines([gap], located.holders, message)
    : new LanStoreError(damaged.length > m ? 'corrupt' : 'unavailable', message);
}
