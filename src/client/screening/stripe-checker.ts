import { LanStoreError } from '../../base/errors.js';
import { matchesChecksum, ShardLayout } from '../../fec/layout.js';
import { type LocatedPack, PackReader } from '../pack-reader.js';
import { Session } from '../session.js';
import { raceShards } from '../shard-race.js';

/** Checks a pack's stripes against the checksums of k of its shards, whoever has sent them. */
export class StripeChecker {
  readonly #layout: ShardLayout;
  readonly #tables: Promise<Map<number, Buffer>>;

  constructor(
    private readonly session: Session,
    reader: PackReader,
    private readonly located: LocatedPack,
    signal: AbortSignal,
  ) {
    const { bytes, code, shards } = located.pack;
    const layout = (this.#layout = new ShardLayout(bytes, code.k));
    const fetch = async (index: number, racing: AbortSignal): Promise<Buffer> => {
      const table = await reader.fetch(located, index, 0, layout.tableBytes, racing);
      if (!shards[index]?.root.equals(layout.rootOf(table)))
        throw new LanStoreError('corrupt', 'Its shard is damaged.');
      return table;
    };
    const race = {
      clock: session.clock,
      k: code.k,
      order: reader.preferred(located),
      patienceMs: 300,
      fetch,
      signal,
    };
    this.#tables = raceShards(race).then(
      ({ arrived }) => arrived,
      () => new Map(),
    );
  }

  /** Any k fragments settle all bytes of a stripe. */
  async isRight(stripe: number, bytes: Buffer): Promise<boolean> {
    const [{ code }, tables] = [this.located.pack, await this.#tables];
    const size = this.#layout.fragmentBytes(stripe);
    const all = Buffer.allocUnsafe((code.k + code.m) * size);
    all.fill(0, bytes.copy(all), code.k * size);
    const parity = [...tables.keys()].filter((index) => index >= code.k);
    if (parity.length > 0)
      await this.session.codec.compute(
        code,
        { data: all.subarray(0, code.k * size), parity: all.subarray(code.k * size) },
        [...Array(code.k).keys()],
        parity,
      );
    return (
      tables.size >= code.k &&
      [...tables].every(([index, table]) =>
        matchesChecksum(table, stripe, all.subarray(index * size, (index + 1) * size)),
      )
    );
  }
}
