/** k data and m parity fragments a stripe, computed by the named codec. */
export interface Code {
  codec: string;
  k: number;
  m: number;
}

/** The fragments of one stripe, all of one size: k in `data` and m in `parity`, in order. */
export interface StripeBuffers {
  data: Buffer;
  parity: Buffer;
}

export interface ErasureCodec {
  /** Computes the `targets` fragments in place from the k `sources`, off the event loop. */
  compute(
    code: Code,
    stripe: StripeBuffers,
    sources: readonly number[],
    targets: readonly number[],
  ): Promise<void>;
}
