import type { Entry } from '../protocol/records.js';
import { Exchange } from './exchange.js';
import { HttpError } from './http-error.js';

/** Conditional requests, as in RFC 9110, section 13. */

/** A file's changes exactly when its content may have. */
export function etagOf({ id, version, slot }: Entry): string {
  return `"${version?.id.toString('hex') ?? `${id.toString('hex')}-${slot}`}"`;
}

/** HTTP's dates have four digits for the year. */
export function httpDate(timeMs: number): string {
  return new Date(Math.min(Math.max(0, timeMs), Date.UTC(9999, 0))).toUTCString();
}

function names(list: string, entry: Entry | undefined, allowsWeak: boolean): boolean {
  const tags = list
    .split(',')
    .map((tag) => (allowsWeak ? tag.trim().replace(/^W\//, '') : tag.trim()));
  return entry !== undefined && (tags.includes('*') || tags.includes(etagOf(entry)));
}

/** Throws if a condition fails. False if a reader has this state already. */
export function checkConditions(exchange: Exchange, entry: Entry | undefined): boolean {
  const [match, noneMatch] = [exchange.header('if-match'), exchange.header('if-none-match')];
  const isReading = exchange.method === 'GET' || exchange.method === 'HEAD';
  const sinceMs = (name: string): number =>
    entry ? Date.parse(httpDate(entry.mtimeMs)) - Date.parse(exchange.header(name) ?? '') : NaN;
  const isKnown =
    noneMatch === undefined
      ? isReading && sinceMs('if-modified-since') <= 0
      : names(noneMatch, entry, true);
  if (
    (match === undefined ? sinceMs('if-unmodified-since') > 0 : !names(match, entry, false)) ||
    (isKnown && !isReading)
  )
    throw new HttpError(412, 'It is not in the state that the request asks for.');
  return !isKnown;
}
