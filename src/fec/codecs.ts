import { canCompute, type CodecName, isCodecName } from '../base/codes.js';
import { invariant, LanStoreError } from '../base/errors.js';
import { cauchyCodec } from './cauchy.js';
import type { ErasureCodec } from './codec.js';
import { ronomonCodec } from './ronomon.js';

const BY_NAME: Record<CodecName, ErasureCodec> = { ronomon: ronomonCodec, cauchy: cauchyCodec() };

/** Computes with the codec that the code names. Their parity differs, so neither can stand in for the other. */
export const anyCodec: ErasureCodec = {
  async compute(code, run) {
    const { codec, k, m } = code;
    if (!isCodecName(codec)) {
      throw new LanStoreError(
        'newer-format',
        `The codec "${codec}" is unknown here. Upgrade LanStore.`,
      );
    }
    invariant(canCompute(codec, k, m), 'a code is within the limits of its codec');
    invariant(run.sources.size === k, 'fragments are computed from k others');
    if (run.targets.size > 0) await BY_NAME[codec].compute(code, run);
  },
};
