/** Both codecs and ISA-L, on the shards of one whole pack. */
import assert from 'node:assert';
import { randomBytes } from 'node:crypto';
import { BufferPool } from '../src/base/buffer-pool.js';
import { canCompute } from '../src/base/codes.js';
import { PACK_BYTES } from '../src/client/write/packer.js';
import { cauchyCodec, kernels } from '../src/fec/cauchy.js';
import type { Code, ErasureCodec, CodingRun } from '../src/fec/codec.js';
import { anyCodec } from '../src/fec/codecs.js';
import { indexes, forEachConcurrently } from '../src/base/iteration.js';
import { ShardLayout, STRIPE_BYTES } from '../src/fec/layout.js';
import {
  decodeStripes,
  encodePack,
  CONCURRENT_RUNS,
  partsOf,
  runsOf,
  type StripeRange,
} from '../src/fec/stripes.js';
import { type Isal, isalVersion, loadIsal } from '../test/fec/isal.js';
import { compare, figure, printTable, type Work } from './measure.js';

const CODES = [
  [4, 2],
  [7, 3],
  [8, 8],
  [32, 32],
  [100, 100],
];
const TARGET_FROM_M = 8;
const TRIAL_CPU_SECONDS = 0.01;

const pack = randomBytes(PACK_BYTES);
const STRIPES: StripeRange = [0, PACK_BYTES / STRIPE_BYTES];

/** One job, which every contender does on the same buffers. */
class Job {
  readonly #runs: CodingRun[];
  readonly #from: number[];
  readonly #to: number[];

  /** The worst decoding has lost the first m shards, so that as much data as possible is missing. */
  constructor(
    readonly code: Code,
    private readonly shards: Buffer[],
    kind: string,
  ) {
    const { k, m } = code;
    const layout = new ShardLayout(PACK_BYTES, k);
    [this.#from, this.#to] =
      kind === 'encode'
        ? [indexes(0, k), indexes(k, m)]
        : [indexes(m, k), indexes(0, Math.min(k, m))];
    const parts = (chosen: number[], run: StripeRange) =>
      partsOf(
        chosen.map((index) => [index, shards[index]]),
        layout,
        run,
      );
    this.#runs = runsOf(layout, STRIPES).map((run) => ({
      fragmentBytes: layout.fragmentBytes(0),
      sources: parts(this.#from, run),
      targets: parts(this.#to, run),
    }));
  }

  by(codec: ErasureCodec, name = this.code.codec): Work {
    const code = { ...this.code, codec: name };
    return () =>
      forEachConcurrently(CONCURRENT_RUNS, this.#runs, (run) => codec.compute(code, run)).then(
        () => PACK_BYTES,
      );
  }

  /** Every kernel of ISA-L's, with a call for each stripe and for each run. Its tables are made beforehand. */
  byIsal(isal: Isal): { how: string; work: Work }[] {
    const tables = isal.tables(Buffer.from(this.#from), Buffer.from(this.#to));
    const rows = this.#runs.map(({ sources, targets }) => [
      [...sources.values()],
      [...targets.values()],
    ]);
    const pieces = { stripe: this.#runs[0].fragmentBytes, run: rows[0][0][0].length };
    return isal.coders.flatMap((name, coder) =>
      Object.entries(pieces).map(([piece, bytes]) => ({
        how: `\`${name}\` by ${piece}`,
        work() {
          for (const [sources, targets] of rows)
            isal.encode(coder, tables, sources, targets, bytes);
          return PACK_BYTES;
        },
      })),
    );
  }

  /** Throws unless the work gives the targets back after they have been wiped. */
  async check(work: Work): Promise<void> {
    const before = Buffer.concat(this.shards);
    for (const { targets } of this.#runs) for (const part of targets.values()) part.fill(0);
    await work();
    assert(before.equals(Buffer.concat(this.shards)), 'the shards differ');
  }
}

async function jobFor(k: number, m: number, kind: string): Promise<Job> {
  const code = { codec: 'cauchy', k, m };
  return new Job(code, await encodePack(anyCodec, code, pack), kind);
}

export async function benchCodecs(): Promise<void> {
  const isal = loadIsal();
  const rows: string[][] = [];
  for (const [k, m] of CODES) {
    for (const kind of ['encode', 'decode']) {
      const job = await jobFor(k, m, kind);
      const ways = job.byIsal(isal);
      const trials = await compare(
        ways.map(({ work }) => work),
        TRIAL_CPU_SECONDS,
      );
      const best = ways[trials.indexOf(Math.max(...trials))];
      const works = [best.work, job.by(anyCodec)];
      for (const work of works) await job.check(work);
      if (canCompute('ronomon', k, m)) works.push(job.by(anyCodec, 'ronomon'));
      const [theirs, ours, ronomon] = await compare(works);
      const target = m < TARGET_FROM_M ? '-' : ours >= theirs ? 'met' : 'MISSED';
      rows.push([
        `${k}+${m}`,
        kind,
        figure(theirs),
        figure(ours),
        figure(ours / theirs),
        target,
        figure(ronomon),
        figure(ronomon && ronomon / theirs),
        best.how,
      ]);
    }
  }
  printTable(
    `Coding: cauchy with ${kernels()[0].name}, and ISA-L ${isalVersion()}`,
    [
      'code',
      'job',
      'ISA-L',
      'cauchy',
      'ratio',
      'target',
      'ronomon',
      'ratio',
      "ISA-L's fastest way",
    ],
    rows,
  );
}

export async function benchKernels(): Promise<void> {
  const job = await jobFor(8, 8, 'encode');
  const ways = [
    ...kernels().map((kernel) => ({
      how: `cauchy with ${kernel.name}`,
      work: job.by(cauchyCodec(kernel)),
    })),
    ...job.byIsal(loadIsal()).map(({ how, work }) => ({ how: `ISA-L's ${how}`, work })),
  ];
  const rates = await compare(ways.map(({ work }) => work));
  printTable(
    'Each kernel, encoding 8+8',
    ['kernel', 'rate'],
    ways.map(({ how }, at) => [how, figure(rates[at])]),
  );
}

export async function benchPacks(): Promise<void> {
  const pool = new BufferPool(4 * PACK_BYTES);
  const output = Buffer.alloc(PACK_BYTES);
  const rows: string[][] = [];
  for (const [k, m] of CODES) {
    for (const codec of canCompute('ronomon', k, m) ? ['ronomon', 'cauchy'] : ['cauchy']) {
      const code = { codec, k, m };
      const layout = new ShardLayout(PACK_BYTES, k);
      const kept = [...(await encodePack(anyCodec, code, pack)).entries()].slice(m);
      const parts = partsOf(kept, layout, STRIPES);
      const rates = await compare([
        async () => {
          for (const shard of await encodePack(anyCodec, code, pack, undefined, (bytes) =>
            pool.take(bytes),
          ))
            pool.give(shard);
          return PACK_BYTES;
        },
        () => decodeStripes(anyCodec, code, layout, STRIPES, parts, output).then(() => PACK_BYTES),
      ]);
      assert(output.equals(pack), 'the pack differs');
      output.fill(0);
      rows.push([`${k}+${m}`, codec, ...rates.map(figure)]);
    }
  }
  printTable(
    'Whole packs, with copying and, for encoding, checksums',
    ['code', 'codec', 'encode', 'decode'],
    rows,
  );
}
