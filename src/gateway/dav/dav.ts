import { encodePath } from '../../base/paths.js';
import { HttpError } from '../http-error.js';
import { answerFolder } from '../pages.js';
import { serveFile } from '../serve-file.js';
import { checkIf, lock, unlock } from './locks.js';
import { copyOrMove, mkcol, remove } from './names.js';
import { propfind, proppatch } from './properties.js';
import { put } from './put.js';
import { type DavRequest, existing } from './request.js';

/** WebDAV classes 1 and 2 (RFC 4918), with the quota properties of RFC 4331. */

const METHODS: Record<string, (request: DavRequest) => Promise<void>> = {
  GET: get,
  HEAD: get,
  PUT: put,
  DELETE: remove,
  MKCOL: mkcol,
  COPY: copyOrMove,
  MOVE: copyOrMove,
  PROPFIND: propfind,
  PROPPATCH: proppatch,
  LOCK: lock,
  UNLOCK: unlock,
};
const ALLOW = ['OPTIONS', ...Object.keys(METHODS)].join(', ');

export async function serveDav(request: DavRequest): Promise<void> {
  const { exchange } = request;
  if (exchange.method === 'OPTIONS') {
    exchange.answer(200, { dav: '1, 2', allow: ALLOW, 'ms-author-via': 'DAV' });
    return;
  }
  const method = METHODS[exchange.method];
  if (!method)
    throw new HttpError(405, `WebDAV has no ${exchange.method}.`, { headers: { allow: ALLOW } });
  await checkIf(request);
  await method(request);
}

async function get(request: DavRequest): Promise<void> {
  const {
    exchange,
    bearer: { remote },
    path,
    signal,
  } = request;
  const version = exchange.query.get('version');
  const found =
    version === null
      ? await existing(request)
      : await remote.lookUp({ path, version: Number(version) }, signal);
  await (found.entry.holds
    ? answerFolder(exchange, remote, found, `/dav${encodePath(path)}`)
    : serveFile(exchange, remote, found));
}
