import { throwIfAborted } from '../base/abort.js';
import { hasCode, LanStoreError, present, toError } from '../base/errors.js';
import { listed } from '../base/text.js';
import { matchesChecksum, ShardLayout } from '../fec/layout.js';
import { decodeStripes, type Fragments } from '../fec/stripes.js';
import type { Holder, ResponseOf } from '../protocol/calls.js';
import type { Pack } from '../protocol/records.js';
import { Penalties } from './penalties.js';
import type { Session } from './session.js';
import { raceShards } from './shard-race.js';

const LEAST_PATIENCE_MS = 300;
const PATIENCE_FACTOR = 4;
/** For this long a node that did not answer is not dialled again, so that failing is quick. */
const SILENT_MS = 10_000;

const DAMAGE = ['corrupt', 'malformed', 'not-found', 'local-io'] as const;

export type ShardState = 'alive' | 'offline' | 'invalid';

/** A pack with all that is needed to read it. */
export interface LocatedPack {
  pack: Pack;
  ticket: Buffer;
  holders: Map<number, Holder>;
}

/** By the packs' ids in hex. */
export function locatePacks({
  packs,
  holders,
}: Pick<ResponseOf<'findContent'>, 'packs' | 'holders'>): Map<string, LocatedPack> {
  const byId = new Map(holders.map((holder) => [holder.id, holder]));
  return new Map(
    packs.map(({ pack, ticket }) => [pack.id.toString('hex'), { pack, ticket, holders: byId }]),
  );
}

export type StripeRange = [first: number, end: number];

/** Reads runs of stripes from whichever k of a pack's nodes serve best. */
export class PackReader {
  readonly #penalties: Penalties;
  readonly #silent = new Map<number, { untilMs: number; error: Error }>();
  readonly #warned = new Set<number>();
  /** How long a read has been taking. */
  #typicalMs = 0;
  readonly #link = {
    receivedBytes: (): number => this.session.endpoint.receivedBytes,
    bytesPerMs: 0,
  };

  constructor(private readonly session: Session) {
    this.#penalties = new Penalties(session.clock);
  }

  /** Checks nothing: the caller opens every chunk, and turns to `readCarefully` if one is bad. */
  async read(
    located: LocatedPack,
    stripes: StripeRange,
    output: Buffer,
    signal: AbortSignal,
  ): Promise<void> {
    const { clock, codec } = this.session;
    const { code, bytes } = located.pack;
    const layout = new ShardLayout(bytes, code.k);
    const [start, end] = [layout.fragmentStart(stripes[0]), layout.fragmentEnd(stripes[1] - 1)];
    const [startMs, startBytes] = [clock.nowMs(), this.#link.receivedBytes()];
    const { arrived, failed, overtaken } = await raceShards({
      clock,
      k: code.k,
      order: this.preferred(located),
      link: this.#link,
      patienceMs: Math.max(LEAST_PATIENCE_MS, PATIENCE_FACTOR * this.#typicalMs),
      fetch: (index, racing) => this.fetch(located, index, start, end, racing),
      signal,
    });
    for (const index of overtaken) this.#penalties.add(holderOf(located, index).id);
    for (const index of arrived.keys()) this.#penalties.didWell(holderOf(located, index).id);
    if (arrived.size < code.k) throw tooFewShards(located, failed);
    this.#link.bytesPerMs = Math.max(
      0.9 * this.#link.bytesPerMs,
      (this.#link.receivedBytes() - startBytes) / Math.max(10, clock.nowMs() - startMs),
    );
    this.#typicalMs += (clock.nowMs() - startMs - this.#typicalMs) / 4;
    await decodeStripes(codec, code, layout, stripes, fragmentsIn(arrived, layout, start), output);
  }

  /** Reads all shards, and uses only fragments whose checksums lead up to the catalog's roots. */
  async readCarefully(
    located: LocatedPack,
    stripes: StripeRange,
    output: Buffer,
    signal: AbortSignal,
  ): Promise<void> {
    const { code, bytes, shards } = located.pack;
    const layout = new ShardLayout(bytes, code.k);
    const [start, end] = [layout.fragmentStart(stripes[0]), layout.fragmentEnd(stripes[1] - 1)];
    const [tables, parts, failed] = [
      new Map<number, Buffer>(),
      new Map<number, Buffer>(),
      new Map<number, Error>(),
    ];
    const tellings: Promise<unknown>[] = [];
    const blame = (index: number): void => {
      if (failed.has(index)) return;
      failed.set(index, new LanStoreError('corrupt', 'Its shard is damaged.'));
      this.#warnOfDamage(holderOf(located, index));
      tellings.push(this.#tellHolder(located, index, signal));
    };
    const fetches = shards.map(async ({ root }, index) => {
      const [table, part] = await Promise.all([
        this.fetch(located, index, 0, layout.tableBytes, signal),
        this.fetch(located, index, start, end, signal),
      ]);
      if (!layout.rootOf(table).equals(root)) {
        blame(index);
        return;
      }
      tables.set(index, table);
      parts.set(index, part);
    });
    await Promise.all(
      fetches.map((fetch, index) =>
        fetch.catch((error: unknown) => failed.set(index, toError(error))),
      ),
    );
    throwIfAborted(signal);

    const all = fragmentsIn(parts, layout, start);
    const sound: Map<number, Buffer>[] = [];
    for (let stripe = stripes[0]; stripe < stripes[1]; stripe++) {
      const fragments = (sound[stripe] = all(stripe));
      for (const [index, fragment] of fragments) {
        if (matchesChecksum(present(tables.get(index)), stripe, fragment)) continue;
        fragments.delete(index);
        blame(index);
      }
    }
    await Promise.all(tellings);
    if (sound.some((fragments) => fragments.size < code.k)) throw tooFewShards(located, failed);
    await decodeStripes(
      this.session.codec,
      code,
      layout,
      stripes,
      (stripe) => present(sound[stripe]),
      output,
    );
  }

  /** Fetches every shard whole, and tells the holders of bad ones. */
  inspect(located: LocatedPack, signal: AbortSignal): Promise<ShardState[]> {
    const { code, bytes, shards } = located.pack;
    const layout = new ShardLayout(bytes, code.k);
    return Promise.all(
      shards.map(async ({ root }, index) => {
        if (!holderOf(located, index).isUp) return 'offline';
        try {
          if (layout.isIntact(await this.fetch(located, index, 0, layout.shardBytes, signal), root))
            return 'alive';
        } catch (error) {
          throwIfAborted(signal);
          if (!hasCode(error, ...DAMAGE)) return 'offline';
        }
        this.#warnOfDamage(holderOf(located, index));
        await this.#tellHolder(located, index, signal);
        return 'invalid';
      }),
    );
  }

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

  /** Data shards first, since they need no decoding, but any good node before a doubtful one. */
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

  /** A range of one shard, unchecked. */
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

  /** The holder checks for itself, and has the shard repaired. */
  #tellHolder(located: LocatedPack, index: number, signal: AbortSignal): Promise<unknown> {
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

/** `parts` are what the shards have from byte `start` on. */
function fragmentsIn(parts: Map<number, Buffer>, layout: ShardLayout, start: number): Fragments {
  return (stripe) => {
    const [from, to] = [layout.fragmentStart(stripe) - start, layout.fragmentEnd(stripe) - start];
    const fragments = new Map<number, Buffer>();
    for (const [index, part] of parts) fragments.set(index, part.subarray(from, to));
    return fragments;
  };
}

function tooFewShards(located: LocatedPack, failed: Map<number, Error>): LanStoreError {
  const { k, m } = located.pack.code;
  const errors = [...failed.values()];
  const [special] = errors.filter((error) => hasCode(error, 'ticket-expired', 'newer-format'));
  if (special instanceof LanStoreError) return special;
  const isSilent = (error: Error): boolean => hasCode(error, 'unreachable');
  const namesOf = (silent: boolean): string =>
    listed(
      [...failed]
        .filter(([, error]) => isSilent(error) === silent)
        .map(([index]) => holderOf(located, index).name)
        .sort(),
    );
  const causes = [
    errors.some(isSilent)
      ? `Switch on ${failed.size - m < errors.filter(isSilent).length ? `${failed.size - m} of ` : ''}${namesOf(true)}.`
      : '',
    errors.every(isSilent)
      ? ''
      : `Shards cannot be read on ${namesOf(false)}: ${errors.find((error) => !isSilent(error))?.message ?? ''}`,
  ];
  return new LanStoreError(
    errors.filter((error) => hasCode(error, ...DAMAGE)).length > m ? 'corrupt' : 'unavailable',
    `It needs ${k} of its ${k + m} nodes, and ${failed.size} failed. ${causes.join(' ').trim()}`,
  );
}
