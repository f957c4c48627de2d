/** A WebDAV request, and the lookups and header parsing that its methods share. */
import { posix } from 'node:path';
import { fallBackTo } from '../../base/errors.js';
import { encodePath } from '../../base/paths.js';
import { escapeMarkup } from '../../base/xml.js';
import { Bearer, type Listed } from '../../client/index.js';
import { decodePath, Exchange } from '../http/exchange.js';
import { HttpError } from '../http/http-error.js';
import { SaveTracker } from './save-tracker.js';

/** A WebDAV request whose token has been accepted. */
export interface DavRequest {
  exchange: Exchange;
  bearer: Bearer;
  saves: SaveTracker;
  path: string;
  signal: AbortSignal;
}

export function hrefOf(path: string, isFolder = false): string {
  return `<D:href>${escapeMarkup(`/dav${encodePath(path)}${isFolder && path !== '/' ? '/' : ''}`)}</D:href>`;
}

/** Looks a path up. Returns undefined if nothing is there. */
export function find({ bearer, signal }: DavRequest, path: string): Promise<Listed | undefined> {
  return bearer.remote
    .lookUp({ path }, signal)
    .catch(fallBackTo(undefined, 'not-found', 'not-a-directory'));
}

export async function findOrFail(request: DavRequest): Promise<Listed> {
  const found = await find(request, request.path);
  if (found) return found;
  throw new HttpError(404, `${request.path} does not exist.`);
}

/** Returns the parent folder. It must exist, since WebDAV does not create missing parents. */
export async function checkParentOf(request: DavRequest, path: string): Promise<Listed> {
  const parent = await find(request, posix.dirname(path));
  if (parent?.entry.holds) return parent;
  throw new HttpError(409, `The folder ${posix.dirname(path)} does not exist.`);
}

/** The path that a URL in a header names, or undefined if the URL is not below `/dav` on this gateway. */
export function pathOfUrl({ exchange }: DavRequest, url: string): string | undefined {
  const [, host, path] = /^(?:https?:\/\/([^/]*))?\/dav(\/[^?]*|)(?:\?.*)?$/i.exec(url) ?? [];
  const bare = (one = ''): string => one.toLowerCase().replace(/^.*@|:(80|443)$/g, '');
  return path === undefined || (host !== undefined && bare(host) !== bare(exchange.header('host')))
    ? undefined
    : decodePath(path);
}

export function depthOf({ exchange }: DavRequest, ...allowed: string[]): string {
  const depth =
    exchange
      .header('depth')
      ?.toLowerCase()
      .replace(/,noroot$/, '') ?? 'infinity';
  if (allowed.includes(depth)) return depth;
  throw new HttpError(400, `The depth must be ${allowed.join(' or ')}.`);
}
