import { MAX_SHARDS } from './limits.js';

/** The erasure codecs by the names that packs record, and the codes that each can compute. */
export const CODECS = {
  ronomon: { maxK: 24, maxM: 6 },
  cauchy: { maxK: MAX_SHARDS, maxM: MAX_SHARDS - 1 },
};
export type CodecName = keyof typeof CODECS;

export function isCodecName(name: string): name is CodecName {
  return Object.hasOwn(CODECS, name);
}

export function canCompute(codec: CodecName, k: number, m: number): boolean {
  return k >= 1 && k <= CODECS[codec].maxK && m <= CODECS[codec].maxM && k + m <= MAX_SHARDS;
}

/** Whether a code is valid. One with a codec of a later release is held only to the limits of the format. */
export function isPossibleCode({ codec, k, m }: { codec: string; k: number; m: number }): boolean {
  return canCompute(isCodecName(codec) ? codec : 'cauchy', k, m);
}
