/**
 * Completes a run of stripes from the parts that have arrived by multicast, and fetches the rest from the nodes.
 *
 * Each `SharedStream` has one, and its only state is a bounded cache of checkers. A stripe with multicast bytes in it
 * is used only after it has passed the check against the catalog's roots. Otherwise it is fetched again whole.
 */
import { evictOldest } from '../../base/iteration.js';
import { STRIPE_BYTES } from '../../fec/layout.js';
import type { StripeRange } from '../../fec/stripes.js';
import { PART_BYTES } from '../../mcast/stream-datagram.js';
import type { LocatedPack } from '../read/pack-reader.js';
import {
  gapsOf,
  type ReceivedStripe,
  ReceivedStripes,
  packTagOf,
  stripeKey,
} from './received-stripes.js';
import type { StripeRun, SharedStreamParts } from './parts.js';
import { StripeChecker } from './stripe-checker.js';

/** A stripe that lacks more than this share is fetched whole. */
const MAX_PATCHED = 0.3;
/**
 * A gap that has not arrived in this time is given up. Its whole stripe is then read, for which parity can replace the
 * slow node.
 */
const PATCH_MS = 300;
/** The checksum tables of this many packs are kept. */
const MAX_CHECKERS = 16;

export class GapFiller {
  readonly #checkers = new Map<string, StripeChecker>();

  constructor(
    private readonly parts: SharedStreamParts,
    private readonly received: ReceivedStripes,
    private readonly signal: AbortSignal,
  ) {}

  hasAll(run: StripeRun): boolean {
    return this.#stripesOf(run).every(
      ({ heard, size }) => heard && heard.count * PART_BYTES >= size,
    );
  }

  /** Whether anything of the run has arrived. Its first stripe does not count, since it may also end the run before. */
  hasSome(run: StripeRun): boolean {
    return this.#stripesOf(run).some(({ heard }, at) => heard && at > 0);
  }

  async complete(run: StripeRun): Promise<void> {
    const { located, output, signal } = run;
    const outputOf = (stripe: number): Buffer =>
      output.subarray((stripe - run.stripes[0]) * STRIPE_BYTES);
    const stripes = this.#stripesOf(run);
    const areValid = await Promise.all(
      stripes.map(async ({ stripe, heard, size }) => {
        if (!heard || heard.count * PART_BYTES < (1 - MAX_PATCHED) * size) return false;
        const bytes = outputOf(stripe).subarray(0, size);
        const gaps = gapsOf(heard, size);
        const checker = this.#checkerOf(located);
        heard.bytes.copy(bytes);
        return (
          (gaps.length === 0 || (await this.#patch(run, stripe, gaps, bytes))) &&
          checker.isValid(stripe, bytes)
        );
      }),
    );
    const lacking: StripeRange[] = [];
    for (const { stripe } of stripes.filter((_, at) => !areValid[at])) {
      const last = lacking.at(-1);
      if (last?.[1] === stripe) last[1]++;
      else lacking.push([stripe, stripe + 1]);
    }
    for (const range of lacking)
      await this.parts.reader.read(located, range, outputOf(range[0]), signal);
  }

  /**
   * Fetches the gaps of a stripe into `bytes`, and returns whether all arrived. Data shards hold the pack's bytes as
   * they are, so a gap is read from the shards that it falls in, with no decoding.
   */
  async #patch(
    { located, signal }: StripeRun,
    stripe: number,
    gaps: [number, number][],
    bytes: Buffer,
  ): Promise<boolean> {
    const { session, reader } = this.parts;
    const size = located.layout.fragmentBytes(stripe);
    const base = located.layout.fragmentStart(stripe);
    const fetchRange = async (start: number, end: number, timed: AbortSignal): Promise<void> => {
      const index = Math.floor(start / size);
      const offset = base - index * size;
      if (!located.holders.get(located.pack.shards[index]?.node ?? 0)?.isUp)
        throw new Error('It is off.');
      (await reader.fetch(located, index, offset + start, offset + end, timed)).copy(bytes, start);
    };
    const ranges: [number, number][] = [];
    for (const [first, last] of gaps)
      for (let start = first, end; start < last; start = end) {
        end = Math.min(last, (Math.floor(start / size) + 1) * size);
        ranges.push([start, end]);
      }
    const outcomes = await session.within(
      signal,
      (timed) => Promise.allSettled(ranges.map(([start, end]) => fetchRange(start, end, timed))),
      PATCH_MS,
    );
    return outcomes.every(({ status }) => status === 'fulfilled');
  }

  #stripesOf({
    located: { pack, layout },
    stripes: [first, end],
  }: StripeRun): { stripe: number; size: number; heard: ReceivedStripe | undefined }[] {
    const tag = packTagOf(pack.id);
    return Array.from({ length: end - first }, (_, at) => ({
      stripe: first + at,
      size: layout.stripeBytes(first + at),
      heard: this.received.get(stripeKey(tag, first + at)),
    }));
  }

  #checkerOf(located: LocatedPack): StripeChecker {
    const name = located.pack.id.toString('hex');
    const checker =
      this.#checkers.get(name) ??
      new StripeChecker(this.parts.session, this.parts.reader, located, this.signal);
    evictOldest(this.#checkers.set(name, checker), MAX_CHECKERS);
    return checker;
  }
}
