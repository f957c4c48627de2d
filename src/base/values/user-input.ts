/**
 * What the parsers of typed values share. A spelling with two readings is handled in one of two ways. If scripts may
 * rely on it, it keeps its meaning and the parser warns. Otherwise it is refused, and the error names both readings.
 */
import { LanStoreError } from '../errors.js';

/** Receives a message that says what a value was taken for, and how to write the other reading. */
export type Warn = (message: string) => void;

/** Marks with no width, which come along when text is copied from a web page. */
const INVISIBLE = /\p{Cf}/gu;
const FULL_WIDTH = /[\uff01-\uff5e]/g;
const DASHES = /[\u2010-\u2015\u2212]/g;
const IN_QUOTES = /^["'`“”„‘’«»](.*)["'`“”‘’«»]$/;

/** Removes what keyboards, word processors and copying add to a value. Not for names or paths. */
export function tidy(input: string): string {
  return input
    .replace(/\s+/g, ' ')
    .replace(INVISIBLE, '')
    .replace(FULL_WIDTH, (character) => character.normalize('NFKC'))
    .replace(DASHES, '-')
    .trim()
    .replace(IN_QUOTES, '$1')
    .trim();
}

export function invalidValue(input: string, why: string): LanStoreError {
  return new LanStoreError('invalid-argument', `"${input}" ${why}`);
}

/** The source of a pattern for what `parseAmount` reads. */
export const AMOUNT = String.raw`[.,]?\d+(?:[.,'’_ ]\d+)*`;

/** One separator before three digits, which marks a fraction in some countries and thousands in others. */
const FRACTION_OR_THOUSANDS = /^([1-9]\d{0,2})([.,])(\d{3})$/;
const UNGROUPED = /^(?:\d+|\d*[.,]\d+)$/;
const GROUPED = /^([1-9]\d{0,2}([.,'’_ ])\d{3}(?:\2\d{3})*)(?:(?!\2)[.,](\d+))?$/;

/** `1.5`, `1,5`, `1 500` or `1,500.25`, and NaN for anything else. `input` is the whole value, for messages. */
export function parseAmount(amount: string, input: string, warn?: Warn): number {
  const [, whole, separator, digits] = FRACTION_OR_THOUSANDS.exec(amount) ?? [];
  if (whole !== undefined && digits !== undefined) {
    const fraction = Number(`${whole}.${digits}`);
    const thousands = whole + digits;
    if (separator === ',')
      throw invalidValue(
        input,
        `is ambiguous: ${amount} could be ${fraction} or ${thousands}. Write one of those.`,
      );
    warn?.(
      `In "${input}", ${amount} is taken as ${fraction}, with a decimal point. For ${thousands}, leave out the point.`,
    );
    return fraction;
  }
  if (UNGROUPED.test(amount)) return Number(amount.replace(',', '.'));
  const [, groups, , decimals = '0'] = GROUPED.exec(amount) ?? [];
  return groups === undefined ? NaN : Number(`${groups.replace(/\D/g, '')}.${decimals}`);
}

/** `1500`, `1,500` or `1 500`, and NaN for anything else. */
export function readWholeNumber(input: string): number {
  const text = tidy(input);
  return /^(\d+|[1-9]\d{0,2}([,'’_ ]\d{3})+)$/.test(text) ? Number(text.replace(/\D/g, '')) : NaN;
}
