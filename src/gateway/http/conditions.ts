/** Conditional requests, as in RFC 9110, section 13. */
import { cacheNameOf } from '../../client/index.js';
import type { Entry } from '../../protocol/records.js';
import type { Exchange } from './exchange.js';
import { HttpError } from './http-error.js';

/** The ETag of a file changes exactly when its content may have changed. */
export function etagOf({ id, version, slot }: Entry): string {
  return `"${version?.id.toString('hex') ?? `${id.toString('hex')}-${slot}`}"`;
}

/** Formats a time for HTTP, clamped because the year must have four digits. */
export function httpDate(timeMs: number): string {
  return new Date(Math.min(Math.max(0, timeMs), Date.UTC(9999, 0))).toUTCString();
}

function matchesAny(list: string, entry: Entry | undefined, allowsWeak: boolean): boolean {
  const tags = list
    .split(',')
    .map((tag) => (allowsWeak ? tag.trim().replace(/^W\//, '') : tag.trim()));
  return entry !== undefined && (tags.includes('*') || tags.includes(etagOf(entry)));
}

/** An id that tells contents apart. A folder has no content, so its own id is used. */
function contentIdOf(entry: Entry): Buffer {
  return entry.version ? cacheNameOf(entry) : entry.id;
}

/** A date and the request's URL, as `ServedDates` records them. */
function servedKeyOf({ target, query }: Exchange, timeMs: number): string {
  return `${httpDate(timeMs)} ${target}?${query.get('version') ?? ''}`;
}

/** Records that a client is about to get this content, and may later refer to it by its date. */
export function noteServed(exchange: Exchange, entry: Entry): void {
  exchange.dates.note(servedKeyOf(exchange, entry.mtimeMs), contentIdOf(entry));
}

/**
 * Whether a client that gives this date is known to have this content. Only the exact date counts, since a file's time
 * can go back.
 */
export function isDateOf(exchange: Exchange, entry: Entry, date: string | undefined): boolean {
  return (
    Date.parse(date ?? '') === Date.parse(httpDate(entry.mtimeMs)) &&
    exchange.dates.compare(servedKeyOf(exchange, entry.mtimeMs), contentIdOf(entry)) === 'same'
  );
}

/**
 * Whether the file has changed since the date, going by its time, by what was served under that date, or by when its
 * version was stored.
 */
function isModifiedSince(exchange: Exchange, entry: Entry, date: string | undefined): boolean {
  const sinceMs = Date.parse(date ?? '');
  if (Number.isNaN(sinceMs)) return false;
  if (exchange.dates.compare(servedKeyOf(exchange, sinceMs), contentIdOf(entry)) === 'other')
    return true;
  const modifiedMs = Date.parse(httpDate(entry.mtimeMs));
  // The UUID of a version in the cluster begins with the time at which it was stored.
  const storedMs = entry.version && !entry.outside ? entry.version.id.readUIntBE(0, 6) : 0;
  return modifiedMs > sinceMs || (modifiedMs < sinceMs && Date.parse(httpDate(storedMs)) > sinceMs);
}

/** Throws if a precondition fails. Returns false if a GET or HEAD is to be answered with 304 Not Modified. */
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
