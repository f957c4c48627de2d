/** Dispatches WebDAV's methods: classes 1 and 2 of RFC 4918, with the quota properties of RFC 4331. */
import { encodePath } from '../../base/paths.js';
import type { Exchange } from '../http/exchange.js';
import { HttpError } from '../http/http-error.js';
import { serveFile } from '../http/serve-file.js';
import { answerFolder } from '../pages.js';
import { withWakingPage } from '../waking-pages.js';
import { checkIf, lock, unlock } from './locks.js';
import { propfind, proppatch } from './properties.js';
import { put } from './put.js';
import { type DavRequest, findOrFail } from './request.js';
import { copyOrMove, mkcol, remove } from './tree.js';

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

export function answerOptions(exchange: Exchange): void {
  exchange.answer(200, { dav: '1, 2', allow: ALLOW, 'ms-author-via': 'DAV' });
}

/** Answers a PROPFIND of `/`, which Windows Explorer sends because it looks at each folder on the way to `/dav/`. */
export async function answerRootPropfind(exchange: Exchange): Promise<void> {
  await exchange.xml('propfind');
  const folder = (href: string, name: string): string =>
    `<D:response><D:href>${href}</D:href><D:propstat><D:prop><D:displayname>${name}</D:displayname><D:resourcetype><D:collection/></D:resourcetype></D:prop><D:status>HTTP/1.1 200 OK</D:status></D:propstat></D:response>`;
  const below = exchange.header('depth')?.startsWith('0') ? '' : folder('/dav/', 'dav');
  exchange.answerXml(
    207,
    `<D:multistatus xmlns:D="DAV:">${folder('/', '')}${below}</D:multistatus>`,
  );
}

export async function serveDav(request: DavRequest): Promise<void> {
  const { exchange } = request;
  const method = METHODS[exchange.method];
  if (!method)
    throw new HttpError(405, `WebDAV has no ${exchange.method}.`, { headers: { allow: ALLOW } });
  await checkIf(request);
  await method(request);
}

async function get(request: DavRequest): Promise<void> {
  const { exchange, path, signal } = request;
  const { remote } = request.bearer;
  const version = exchange.query.get('version');
  if (version !== null && Number.isNaN(Number(version)))
    throw new HttpError(400, `"${version}" is not the number of a version. They count from 1.`);
  const found =
    version === null
      ? await findOrFail(request)
      : await remote.lookUp({ path, version: Number(version) }, signal);
  await (found.entry.holds
    ? answerFolder(exchange, remote, found, `/dav${encodePath(path)}`)
    : withWakingPage(exchange, request.bearer, (onWaking) =>
        serveFile(exchange, remote, found, { onWaking }),
      ));
}
