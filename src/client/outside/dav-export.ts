/**
 * An attached WebDAV server as an export. It keeps no state besides the server's URL.
 *
 * Only addresses below that URL are ever requested, and no redirect is followed. The file rules are checked here
 * before each change, since servers differ in what they refuse.
 */
import {
  type ClientRequest,
  type IncomingMessage,
  type OutgoingHttpHeaders,
  request as httpRequest,
} from 'node:http';
import { request as httpsRequest } from 'node:https';
import { basename, posix } from 'node:path';
import { unwatched } from '../../base/deferred.js';
import { errnoOf, type ErrorCode, hasCode, LanStoreError, messageOf } from '../../base/errors.js';
import * as rules from '../../base/file-rules.js';
import { MAX_NAME_BYTES, MIB } from '../../base/limits.js';
import { childPath, encodePath } from '../../base/paths.js';
import { childrenOf, parseXml, textOf, type XmlElement } from '../../base/xml.js';
import type { OutsideItem } from '../../protocol/calls/portal-calls.js';
import { isTemporary, temporaryBeside } from '../files/local/temporary.js';
import {
  changedMeanwhile,
  type ExportBackend,
  type ExportRange,
  type ExportWrite,
  stampOf,
} from './export-backend.js';

const IDLE_MS = 30_000;
const MAX_LISTING_BYTES = 32 * MIB;
const PROPFIND =
  '<?xml version="1.0"?><propfind xmlns="DAV:"><prop><resourcetype/><getcontentlength/><getlastmodified/><getetag/></prop></propfind>';
const CODES: Record<number, ErrorCode> = {
  401: 'denied',
  403: 'denied',
  404: 'not-found',
  409: 'not-found',
  412: 'exists',
  423: 'locked',
  507: 'no-space',
};

interface DavResource {
  /** How many segments its URL's path has. */
  depth: number;
  item: OutsideItem;
}

export class DavExport implements ExportBackend {
  readonly #base: URL;
  readonly #top: string;

  constructor(url: string) {
    this.#base = new URL(url);
    this.#top = this.#base.pathname.replace(/\/+$/, '');
  }

  async stat(path: string, signal?: AbortSignal): Promise<OutsideItem> {
    const [found] = await this.#find(path, '0', signal);
    if (found) return { ...found.item, name: posix.basename(path) };
    throw rules.notFound(path);
  }

  async list(path: string, signal: AbortSignal): Promise<OutsideItem[]> {
    const depth = segmentsOf(this.#top + encodePath(path)).length;
    const found = await this.#find(path.replace(/\/?$/, '/'), '1', signal);
    return found
      .filter(
        (one) =>
          one.depth === depth + 1 &&
          /^(?!\.\.?$)[^/\0]+$/.test(one.item.name) &&
          !isTemporary(one.item.name) &&
          Buffer.byteLength(one.item.name) <= MAX_NAME_BYTES,
      )
      .map(({ item }) => item);
  }

  async read(
    path: string,
    { stamp, start, bytes }: ExportRange,
    signal: AbortSignal,
  ): Promise<Buffer> {
    const range = `bytes=${start}-${start + bytes - 1}`;
    const response = await this.#ask('GET', path, { range }, signal);
    const isRight =
      response.statusCode === 206
        ? response.headers['content-range']?.startsWith(`bytes ${start}-`)
        : start === 0 && Number(response.headers['content-length']) === bytes;
    if (!isRight) {
      response.destroy();
      throw new LanStoreError(
        'unavailable',
        'The attached server does not serve ranges, or the file has changed.',
      );
    }
    const block = await bodyOf(response, bytes);
    if (block.length === bytes && (await this.stat(path, signal)).stamp.equals(stamp)) return block;
    throw changedMeanwhile();
  }

  /** The file is uploaded under a temporary name, since some servers keep a broken upload. */
  async beginWrite(path: string): Promise<ExportWrite> {
    const folder = posix.dirname(path);
    await this.makeFolder(folder, true);
    const temporary = childPath(folder, basename(temporaryBeside('')));
    const { request, answer } = this.#begin('PUT', temporary, {});
    let size = 0;
    return {
      add: (block) => {
        size += block.length;
        return Promise.race([
          new Promise<void>((resolve) => request.write(block, () => resolve())),
          answer.then(() => undefined),
        ]);
      },
      finish: async () => {
        request.end();
        (await answer).resume();
        // Some servers store a chunked body as an empty file.
        if ((await this.stat(temporary)).size !== size)
          throw new LanStoreError('local-io', `The server has not stored all of ${path}.`);
        rules.checkWrite(path, await this.#occupantOf(path));
        await this.#rename(temporary, path);
      },
      discard: () => {
        request.destroy();
        void unwatched(this.#ask('DELETE', temporary, {}).then((response) => response.resume()));
      },
    };
  }

  async makeFolder(path: string, parents: boolean, signal?: AbortSignal): Promise<void> {
    const occupant = await (parents ? this.#occupantOf(path, signal) : this.#resolve(path, signal));
    if (!rules.checkMakeFolder(path, occupant, parents)) return;
    if (parents && path !== '/') await this.makeFolder(posix.dirname(path), true, signal);
    (await this.#ask('MKCOL', `${path}/`, {}, signal)).resume();
  }

  /** The rules come first, since the server would remove whatever is in the way, and has no trash. */
  async move(from: string, to: string, signal?: AbortSignal): Promise<void> {
    const source = await this.#existing(from, signal);
    const target = await this.#resolve(to, signal);
    const isSame = from === to;
    const isBelowSource = to.startsWith(`${from}/`);
    rules.checkMove({ from, to, source, target, isSame, isBelowSource });
    // nginx and Apache know a folder only by the slash at the end of both its names.
    const end = source === 'directory' ? '/' : '';
    if (!isSame) await this.#rename(from + end, to + end, signal);
  }

  async remove(path: string, recursive: boolean, signal: AbortSignal): Promise<void> {
    const isFolder = (await this.#existing(path, signal)) === 'directory';
    // Not `list`, which leaves some names out. The first result is the folder itself.
    if (isFolder && !recursive)
      rules.checkRemove(path, (await this.#find(`${path}/`, '1', signal)).length > 1, recursive);
    (await this.#ask('DELETE', isFolder ? `${path}/` : path, {}, signal)).resume();
  }

  /** WebDAV has no way to set times or the executable bit, so this only checks that the path exists. */
  async describe(path: string): Promise<void> {
    await this.stat(path);
  }

  async #rename(from: string, to: string, signal?: AbortSignal): Promise<void> {
    const destination = this.#base.origin + this.#top + encodePath(to);
    (await this.#ask('MOVE', from, { destination, overwrite: 'T' }, signal)).resume();
  }

  async #occupantOf(path: string, signal?: AbortSignal): Promise<rules.Occupant> {
    try {
      return (await this.stat(path, signal)).type;
    } catch (error) {
      if (hasCode(error, 'not-found')) return undefined;
      throw error;
    }
  }

  /** Throws unless a free path lies in a folder. Servers disagree on how they refuse one that does not. */
  async #resolve(path: string, signal?: AbortSignal): Promise<rules.Occupant> {
    const occupant = await this.#occupantOf(path, signal);
    const parent = posix.dirname(path);
    if (!occupant && path !== '/') rules.checkFolder(parent, await this.#resolve(parent, signal));
    return occupant;
  }

  async #existing(path: string, signal?: AbortSignal): Promise<rules.Occupant> {
    const occupant = await this.#resolve(path, signal);
    if (occupant) return occupant;
    throw rules.notFound(path);
  }

  async #find(
    path: string,
    depth: string,
    signal: AbortSignal | undefined,
  ): Promise<DavResource[]> {
    const ask = (asked: string): Promise<IncomingMessage> =>
      this.#ask('PROPFIND', asked, { depth, 'content-type': 'application/xml' }, signal, PROPFIND);
    const response = await ask(path).catch((error: unknown) => {
      // Some servers redirect a folder to its name with a slash.
      if (path.endsWith('/') || !(error instanceof LanStoreError) || error.cause !== 301)
        throw error;
      return ask(`${path}/`);
    });
    if (response.statusCode !== 207)
      throw new LanStoreError(
        'invalid-argument',
        `${response.destroy().statusCode ?? 0} is not how a WebDAV server answers.`,
      );
    const answer = parseXml(String(await bodyOf(response, MAX_LISTING_BYTES)));
    return childrenOf(answer, 'response').flatMap((one) => resourceIn(one, this.#base) ?? []);
  }

  #ask(
    method: string,
    path: string,
    headers: OutgoingHttpHeaders,
    signal?: AbortSignal,
    body?: string,
  ): Promise<IncomingMessage> {
    const { request, answer } = this.#begin(method, path, headers, signal);
    request.end(body);
    return answer;
  }

  #begin(
    method: string,
    path: string,
    headers: OutgoingHttpHeaders,
    signal?: AbortSignal,
  ): { request: ClientRequest; answer: Promise<IncomingMessage> } {
    const send = this.#base.protocol === 'https:' ? httpsRequest : httpRequest;
    const request = send(this.#base, {
      method,
      path: this.#top + encodePath(path),
      headers,
      signal,
      timeout: IDLE_MS,
    });
    const answer = new Promise<IncomingMessage>((resolve, reject) => {
      request.on('timeout', () => request.destroy(new Error('it has stopped answering')));
      request.on('error', (error) => reject(ownerAway(error)));
      request.on('response', (response) => {
        const status = response.statusCode ?? 0;
        if (status >= 200 && status < 300 && (status !== 207 || method === 'PROPFIND'))
          return resolve(response);
        response.destroy();
        reject(
          new LanStoreError(
            CODES[status] ?? 'unavailable',
            status === 404
              ? `${path} does not exist.`
              : `The attached server answers ${status} to ${method} ${path}.${status === 401 ? ' The user or the password is missing or wrong.' : ''}`,
            { cause: status },
          ),
        );
      });
    });
    return { request, answer: unwatched(answer) };
  }
}

/** Reads one `response` element of a PROPFIND's answer. Undefined if its address cannot be parsed. */
function resourceIn(response: XmlElement, base: URL): DavResource | undefined {
  const properties = childrenOf(response, 'propstat')
    .filter((part) => textOf(childrenOf(part, 'status')[0]).includes(' 200'))
    .flatMap((part) => childrenOf(part, 'prop'));
  const get = (name: string): XmlElement | undefined =>
    properties.flatMap((all) => childrenOf(all, name))[0];
  const type = childrenOf(get('resourcetype'), 'collection').length > 0 ? 'directory' : 'file';
  const length = Number(textOf(get('getcontentlength')));
  const mtimeMs = Date.parse(textOf(get('getlastmodified'))) || 0;
  const size = type === 'file' && Number.isSafeInteger(length) && length > 0 ? length : 0;
  const stamp = stampOf(size, mtimeMs, textOf(get('getetag')));
  try {
    const href = new URL(textOf(childrenOf(response, 'href')[0]), base.origin);
    const names = segmentsOf(href.pathname);
    const name = decodeURIComponent(names.at(-1) ?? '');
    return { depth: names.length, item: { name, type, size, mtimeMs, executable: false, stamp } };
  } catch {
    return undefined;
  }
}

async function bodyOf(response: IncomingMessage, maxBytes: number): Promise<Buffer> {
  const parts: Buffer[] = [];
  try {
    for await (const part of response as AsyncIterable<Buffer>) {
      if ((maxBytes -= part.length) < 0)
        throw new LanStoreError('limit-exceeded', 'The answer of the attached server is too long.');
      parts.push(part);
    }
  } catch (error) {
    throw ownerAway(error);
  }
  return Buffer.concat(parts);
}

/** The segments of a URL's path. They are escaped, and so may be longer than a name in the store. */
function segmentsOf(pathname: string): string[] {
  return pathname.split('/').filter(Boolean);
}

function ownerAway(error: unknown): LanStoreError {
  if (error instanceof LanStoreError) return error;
  return new LanStoreError(
    'owner-away',
    errnoOf(error) === 'EPROTO'
      ? 'The attached server does not speak TLS. Its address may start with http://.'
      : `The attached server is offline: ${errnoOf(error) ?? messageOf(error)}.`,
  );
}
