/** k data and m parity fragments a stripe, computed by the named codec. */
export interface Code {
  codec: string;
  k: number;
  m: number;
}

/** By shard index, what each shard has of the same stripes: their fragments, end to end. */
export type Parts = ReadonlyMap<number, Buffer>;

/** Consecutive stripes with fragments of one size. All parts have one length, and none overlap. */
export interface CodingRun {
  fragmentBytes: number;
  /** Any k. */
  sources: Parts;
  /** Any others, which are overwritten. */
  targets: Parts;
}

export interface ErasureCodec {
  /** Computes the targets from the sources, without holding up the event loop. */
  compute(code: Code, run: CodingRun): Promise<void>;
}
