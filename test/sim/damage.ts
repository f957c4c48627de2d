import type { SeededRandom } from './random.js';

/** Lengths, tags and the prefixes of longer numbers. */
const TELLING_BYTES = [0, 1, 2, 0x7f, 0x80, 0xfc, 0xfd, 0xfe, 0xff];

/** A copy with one bit changed, among the first `withinBytes`. */
export function flipBit(bytes: Buffer, random: SeededRandom, withinBytes = bytes.length): Buffer {
  const copy = Buffer.from(bytes);
  const at = random.below(Math.min(withinBytes, copy.length));
  copy.writeUInt8(copy.readUInt8(at) ^ (1 << random.below(8)), at);
  return copy;
}

/** A copy that is cut short, altered, spliced or replaced by noise. */
export function damage(bytes: Buffer, random: SeededRandom): Buffer {
  const copy = Buffer.from(bytes);
  const at = random.below(copy.length);
  const ways = [
    () => copy.subarray(0, at),
    () => flipBit(copy, random),
    () => flipBit(copy, random, 24),
    () =>
      copy.fill(random.pick(TELLING_BYTES), at, Math.min(copy.length, at + 1 + random.below(9))),
    () =>
      Buffer.concat([copy.subarray(0, at), random.bytes(random.below(8)), copy.subarray(at + 1)]),
    () => Buffer.concat([copy.subarray(0, at), random.bytes(copy.length - at)]),
    () => random.bytes(random.below(2 * copy.length)),
  ];
  return random.pick(ways)();
}
