import { cacheNameOf } from '../../client/index.js';
import type { Entry } from '../../protocol/records.js';
import type { Exchange } from './exchange.js';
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

function matchesAny(list: string, entry: Entry | undefined, allowsWeak: boolean): boolean {
  const tags = list
    .split(',')
    .map((tag) => (allowsWeak ? tag.trim().replace(/^W\//, '') : tag.trim()));
  return entry !== undefined && (tags.includes('*') || tags.includes(etagOf(entry)));
}

/** Tells contents apart. A folder has none. */
function contentIdOf(entry: Entry): Buffer {
  return entry.version ? cacheNameOf(entry) : entry.id;
}

/** A date and the request's URL, as `ServedDates` records them. */
function servedKeyOf({ target, query }: Exchange, timeMs: number): string {
  return `${httpDate(timeMs)} ${target}?${query.get('version') ?? ''}`;
}

/** The client is about to have this content, and to know it by its time. */
export function noteServed(exchange: Exchange, entry: Entry): void {
  exchange.dates.note(servedKeyOf(exchange, entry.mtimeMs), contentIdOf(entry));
}

/** Whether a client that gives this date is known to have this content. A time can go back, so a later date proves nothing. */
export function isDateOf(exchange: Exchange, entry: Entry, date: string | undefined): boolean {
  return (
    Date.parse(date ?? '') === Date.parse(httpDate(entry.mtimeMs)) &&
    exchange.dates.compare(servedKeyOf(exchange, entry.mtimeMs), contentIdOf(entry)) === 'same'
  );
}

/** Whether anything shows a change: the file's time, what was served under that date, or when the version was stored. */
function isModifiedSince(exchange: Exchange, entry: Entry, date: string | undefined): boolean {
  const sinceMs = Date.parse(date ?? '');
  if (Number.isNaN(sinceMs)) return false;
  if (exchange.dates.compare(servedKeyOf(exchange, sinceMs), contentIdOf(entry)) === 'other')
    return true;
  const modifiedMs = Date.parse(httpDate(entry.mtimeMs));
  // A UUID of the cluster's begins with the time.
  const storedMs = entry.version && !entry.outside ? entry.version.id.readUIntBE(0, 6) : 0;
  return modifiedMs > sinceMs || (modifiedMs < sinceMs && Date.parse(httpDate(storedMs)) > sinceMs);
}

/** Throws if a condition fails. False if a reader has this state already. */
export function checkConditions(exchange: Exchange, entry: Entry | undefined): boolean {
  const match = exchange.header('if-match');
  const noneMatch = exchange.header('if-none-match');
  const { isReading } = exchange;
  const isKnown =
    noneMatch === undefined
      ? isReading && entry && isDateOf(exchange, entry, exchange.header('if-modified-since'))
      : matchesAny(noneMatch, entry, true);
  const hasChanged =
    match === undefined
      ? entry && isModifiedSince(exchange, entry, exchange.header('if-unmodified-since'))
      : !matchesAny(match, entry, false);
  if (hasChanged === true || (isKnown && !isReading))
    throw new HttpError(412, 'It is not in the state that the request asks for.');
  return !isKnown;
}
