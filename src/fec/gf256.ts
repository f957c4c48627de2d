/** GF(256) with the polynomial 0x11d, in which adding is XOR and every element but 0 is a power of 2. */
import { setImmediate as nextTurn } from 'node:timers/promises';

export const ORDER = 255;
/** Byte products between two turns of the event loop: a few milliseconds of work. */
const PRODUCTS_PER_TURN = 2 ** 21;

const POWERS = new Uint8Array(ORDER);
const LOGARITHMS = new Uint8Array(ORDER + 1);
for (let exponent = 0, value = 1; exponent < ORDER; exponent++) {
  POWERS[exponent] = value;
  LOGARITHMS[value] = exponent;
  value = (value << 1) ^ (value & 0x80 ? 0x11d : 0);
}

/** 2 to the power of an exponent, which must not be negative. */
export function power(exponent: number): number {
  return POWERS[exponent % ORDER] ?? 0;
}

/** The logarithm to base 2. For 0 it gives 0, which leaves that factor out of a product. */
export function logarithm(value: number): number {
  return LOGARITHMS[value] ?? 0;
}

/** Sets each target to the sum of the sources, each times its factor in the target's row of the matrix. */
export type Multiply = (matrix: Uint8Array, sources: Buffer[], targets: Buffer[]) => Promise<void>;

const timesTables: Uint8Array[] = [];

function timesTable(factor: number): Uint8Array {
  return (timesTables[factor] ??= Uint8Array.from({ length: ORDER + 1 }, (_, value) =>
    factor && value ? power(logarithm(factor) + logarithm(value)) : 0,
  ));
}

function addProduct(target: Buffer, source: Buffer, times: Uint8Array): void {
  for (let at = 0; at < target.length; at++)
    target[at] = (target[at] ?? 0) ^ (times[source[at] ?? 0] ?? 0);
}

/** The fallback for native/gf256.c, where that is not built. */
export const multiplySlowly: Multiply = async (matrix, sources, targets) => {
  let cell = 0;
  let productCount = 0;
  for (const target of targets) {
    target.fill(0);
    for (const source of sources) {
      addProduct(target, source, timesTable(matrix[cell++] ?? 0));
      productCount += target.length;
      if (productCount < PRODUCTS_PER_TURN) continue;
      productCount = 0;
      await nextTurn();
    }
  }
};
