/** Systematic Cauchy Reed-Solomon over GF(256): parity fragment i is the sum of data fragment j / (i XOR j). */
import { addons } from '../base/system/addons.js';
import type { ErasureCodec } from './codec.js';
import { logarithm, type Multiply, multiplySlowly, ORDER, power } from './gf256.js';

/** native/cauchy.c. */
interface Addon {
  kernels: string[];
  multiply(kernel: number, ...product: Parameters<Multiply>): Promise<void>;
}

export interface Kernel {
  name: string;
  multiply: Multiply;
}

const FALLBACK: Kernel = { name: 'typescript', multiply: multiplySlowly };
let chosen: Promise<Kernel> | undefined;

/** The kernels that this machine can run, the fastest first. The first call loads the addon. */
export function kernels(): Kernel[] {
  const addon = addons.cauchy() as Addon | Error;
  if (addon instanceof Error) return [FALLBACK];
  const native = addon.kernels.map((name, number): Kernel => ({
    name,
    multiply: (...product) => addon.multiply(number, ...product),
  }));
  return [...native, FALLBACK];
}

/**
 * The first kernel that agrees with the TypeScript one. Wrong parity would show only once it is needed, so each kernel
 * is tested as this compiler has built it for this CPU.
 */
export async function firstCorrectKernel(candidates: Kernel[]): Promise<Kernel> {
  // These sizes cover every factor, a whole tile and a part of one, and several vectors with a remainder.
  const sourceCount = 20;
  const targetCount = 13;
  const bytes = 300;
  const matrix = Uint8Array.from({ length: sourceCount * targetCount }, (_, at) => at);
  const sources = Array.from(
    { length: sourceCount },
    (_, row) => Buffer.alloc(bytes).map((_zero, at) => power(row * bytes + at * at)) as Buffer,
  );
  const productBy = async ({ multiply }: Kernel): Promise<Buffer> => {
    const targets = Array.from({ length: targetCount }, () => Buffer.alloc(bytes));
    await multiply(matrix, sources, targets);
    return Buffer.concat(targets);
  };
  const expected = await productBy(FALLBACK);
  for (const kernel of candidates) if (expected.equals(await productBy(kernel))) return kernel;
  return FALLBACK;
}

/**
 * For each target, the factors of the k sources. No matrix has to be inverted for that.
 *
 * Let P(A, z) be the product of z XOR a over all a in A but z, and D the data indexes. Then fragment z
 * is f(z) / P(D, z) for one polynomial f of a degree below k. Interpolating f through the sources S
 * gives source s the factor w(t) / (w(s) (t XOR s)) in target t, where w(z) = P(S, z) / P(D, z).
 */
function matrixFor(sources: number[], targets: number[]): Uint8Array {
  const logarithmOfW = (z: number): number =>
    sources.reduce(
      (sum, source, data) => sum + logarithm(z ^ source) + ORDER - logarithm(z ^ data),
      0,
    ) % ORDER;
  const divisors = sources.map(logarithmOfW);
  const matrix = Buffer.allocUnsafe(targets.length * sources.length);
  let cell = 0;
  for (const target of targets) {
    const dividend = logarithmOfW(target) + 2 * ORDER;
    sources.forEach((source, at) => {
      matrix[cell++] = power(dividend - (divisors[at] ?? 0) - logarithm(target ^ source));
    });
  }
  return matrix;
}

/** Each byte is coded by itself, so a whole run of stripes is one product, made in place. */
export function cauchyCodec(kernel?: Kernel): ErasureCodec {
  return {
    compute: async (_, { sources, targets }) =>
      (kernel ?? (await (chosen ??= firstCorrectKernel(kernels())))).multiply(
        matrixFor([...sources.keys()], [...targets.keys()]),
        [...sources.values()],
        [...targets.values()],
      ),
  };
}
