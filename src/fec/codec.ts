/** The interface of an erasure codec. codecs.ts picks the implementation, and stripes.ts applies it to packs. */

/** k data and m parity fragments a stripe, computed by the named codec. */
export interface Code {
  codec: string;
  k: number;
  m: number;
}

/** By shard index, each shard's fragments of the same stripes, end to end. */
export type Parts = ReadonlyMap<number, Buffer>;

/** Consecutive stripes with fragments of one size. All parts have one length, and none overlap. */
export interface CodingRun {
  fragmentBytes: number;
  /** The parts of any k shards. */
  sources: Parts;
  /** The parts of any other shards, which are overwritten. */
  targets: Parts;
}

export interface ErasureCodec {
  /** Computes the targets from the sources, without holding up the event loop. */
  compute(code: Code, run: CodingRun): Promise<void>;
}
