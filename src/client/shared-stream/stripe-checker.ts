/**
 * Checks the stripes of one pack against the checksums of k of its shards, whoever has sent the stripes.
 *
 * It fetches the checksum tables once, and trusts only those that match the catalog's roots. With fewer than k such
 * tables, no stripe passes.
 */
import { LanStoreError } from '../../base/errors.js';
import { indexes } from '../../base/iteration.js';
import { matchesChecksum } from '../../fec/layout.js';
import { type LocatedPack, PackReader } from '../read/pack-reader.js';
import { Session } from '../cluster/session.js';
import { raceShards } from '../../shards/shard-race.js';

/** After this long without k checksum tables, further shards are asked for theirs. */
const HEDGE_MS = 300;

export class StripeChecker {
  readonly #tables: Promise<Map<number, Buffer>>;

  constructor(
    private readonly session: Session,
    reader: PackReader,
    private readonly located: LocatedPack,
    signal: AbortSignal,
  ) {
    const { code, shards } = located.pack;
    const { layout } = located;
    const fetch = async (index: number, racing: AbortSignal): Promise<Buffer> => {
      const table = await reader.fetch(located, index, 0, layout.tableBytes, racing);
      if (!shards[index]?.root.equals(layout.rootOf(table)))
        throw new LanStoreError('corrupt', 'Its shard is damaged.');
      return table;
    };
    this.#tables = raceShards({
      clock: session.clock,
      k: code.k,
      order: reader.preferred(located),
      hedgeAfterMs: HEDGE_MS,
      fetch,
      signal,
    }).then(
      ({ arrived }) => arrived,
      () => new Map(),
    );
  }

  /** Any k fragments determine all bytes of a stripe, so k matching checksums prove it right. */
  async isValid(stripe: number, bytes: Buffer): Promise<boolean> {
    const { code } = this.located.pack;
    const tables = await this.#tables;
    if (tables.size < code.k) return false;
    const fragmentBytes = this.located.layout.fragmentBytes(stripe);
    const parity = [...tables.keys()].filter((index) => index >= code.k);
    const all = Buffer.allocUnsafe((code.k + parity.length) * fragmentBytes);
    all.fill(0, bytes.copy(all), code.k * fragmentBytes);
    const slot = (at: number): Buffer => all.subarray(at * fragmentBytes, (at + 1) * fragmentBytes);
    const sources = new Map(indexes(0, code.k).map((index) => [index, slot(index)]));
    const targets = new Map(parity.map((index, at) => [index, slot(code.k + at)]));
    if (targets.size > 0)
      await this.session.codec.compute(code, { fragmentBytes, sources, targets });
    return [...tables].every(([index, table]) =>
      matchesChecksum(table, stripe, targets.get(index) ?? slot(index)),
    );
  }
}
