import { hasCode, LanStoreError } from '../base/errors.js';
import { encodePath, normalizePath } from '../base/paths.js';
import { Bearer } from '../client/bearer.js';
import type { Doorstep } from '../client/connect.js';
import { findIfThere } from '../client/listing.js';
import { Bearers } from './bearers.js';
import { serveDav } from './dav/dav.js';
import { Saves } from './dav/saves.js';
import { decodePath, Exchange } from './exchange.js';
import { HttpError } from './http-error.js';
import { listen, type Listener, type ListenerOptions } from './listener.js';
import { formatMetrics } from './metrics.js';
import { answerFolder, answerSignIn } from './pages.js';
import { serveFile } from './serve-file.js';

const CHALLENGE = { 'www-authenticate': 'Basic realm="LanStore", charset="UTF-8"' };

/** Serves the store to whoever has a token, with that token's rights. It has none of its own. */
export async function startGateway(
  options: ListenerOptions & { doorstep: () => Promise<Doorstep> },
): Promise<Listener> {
  const [bearers, saves] = [new Bearers(options.doorstep), new Saves()];
  // Cookies do not tell ports apart.
  const cookieName = ({ request }: Exchange): string => `lanstore-${request.socket.localPort ?? 0}`;

  function tokenOf(exchange: Exchange): string | undefined {
    const [, scheme, value = ''] =
      /^(\w+) +(\S+)/.exec(exchange.header('authorization') ?? '') ?? [];
    if (scheme === undefined)
      return new RegExp(`(?:^|; *)${cookieName(exchange)}=([\\w-]+)`).exec(
        exchange.header('cookie') ?? '',
      )?.[1];
    return (
      scheme.toLowerCase() === 'basic'
        ? Buffer.from(value, 'base64')
            .toString()
            .replace(/^[^:]*:/, '')
        : value
    ).trim();
  }

  async function signIn(exchange: Exchange): Promise<void> {
    const token = (
      exchange.method === 'POST' ? new URLSearchParams(await exchange.text()) : exchange.query
    )
      .get('token')
      ?.trim();
    if (token === undefined) {
      answerSignIn(exchange, 200);
      return;
    }
    try {
      await asUser(token, exchange, () => Promise.resolve());
    } catch (error) {
      if (!hasCode(error, 'revoked')) throw error;
      answerSignIn(exchange, 401, 'That token is unknown, expired or revoked.');
      return;
    }
    exchange.answer(303, {
      location: '/',
      'set-cookie': `${cookieName(exchange)}=${token}; Path=/; HttpOnly; SameSite=Lax${options.tls ? '; Secure' : ''}`,
    });
  }

  function asUser(
    token: string,
    exchange: Exchange,
    work: (bearer: Bearer) => Promise<void>,
  ): Promise<void> {
    return bearers.use(token, exchange, (bearer) =>
      bearer.token.share
        ? Promise.reject(new LanStoreError('revoked', 'That is a share link, and no token.'))
        : work(bearer),
    );
  }

  async function route(exchange: Exchange, bearer: Bearer): Promise<void> {
    const { target, method, signal } = exchange;
    if (/^\/dav(\/|$)/.test(target) || method === 'OPTIONS')
      return serveDav({
        exchange,
        bearer,
        saves,
        signal,
        path: method === 'OPTIONS' ? '/' : decodePath(target.slice(4)),
      });
    if (target !== '/' && target !== '/metrics')
      throw new HttpError(404, 'There is no such page. The files are at /dav/.');
    checkReading(exchange);
    if (target === '/')
      return answerFolder(
        exchange,
        bearer.remote,
        await bearer.remote.lookUp({ path: '/' }, signal),
        '/dav',
      );
    exchange.answer(
      200,
      { 'content-type': 'text/plain; version=0.0.4; charset=utf-8' },
      formatMetrics((await bearer.session.lookup('status', {}, signal)).status),
    );
  }

  const listener = await listen(options, async (exchange) => {
    const { target } = exchange;
    const [, link, within = ''] = /^\/s\/([^/]+)(.*)$/.exec(target) ?? [];
    if (target === '/healthz') {
      exchange.answer(200, { 'content-type': 'text/plain' }, 'ok\n');
      return;
    }
    if (target === '/login') return signIn(exchange);
    try {
      if (link !== undefined)
        await bearers.use(link, exchange, (bearer) =>
          serveShare(exchange, bearer, link, decodePath(within)),
        );
      else await asUser(tokenOf(exchange) ?? '', exchange, (bearer) => route(exchange, bearer));
    } catch (error) {
      if (!hasCode(error, 'revoked') || exchange.response.headersSent) throw error;
      if (link !== undefined)
        throw new HttpError(404, 'This link is unknown, expired, revoked or used up.');
      if (target === '/' && exchange.method === 'GET') {
        answerSignIn(exchange, 401);
        return;
      }
      throw new HttpError(
        401,
        tokenOf(exchange) === undefined
          ? 'Give a token from "lanstore token", as Bearer or as the Basic password.'
          : error.message,
        { headers: CHALLENGE },
      );
    }
  });
  return { url: listener.url, close: () => listener.close().finally(() => bearers.close()) };
}

function checkReading({ method }: Exchange): void {
  if (method !== 'GET' && method !== 'HEAD')
    throw new HttpError(405, 'This address can only be read. WebDAV is at /dav/.', {
      headers: { allow: 'GET, HEAD' },
    });
}

/** A file's link may end in any name, which players go by. */
async function serveShare(
  exchange: Exchange,
  bearer: Bearer,
  link: string,
  within: string,
): Promise<void> {
  const {
    remote,
    token: { share },
  } = bearer;
  const { signal } = exchange;
  if (!share?.path) throw new LanStoreError('revoked', 'It is no link, or its file has gone.');
  checkReading(exchange);
  const top = await remote.lookUp({ path: share.path }, signal);
  // The error would name the whole path.
  const found =
    !top.entry.holds || within === '/'
      ? top
      : await findIfThere(remote, normalizePath(share.path + within), signal).catch(
          (error: unknown) => {
            if (!hasCode(error, 'not-a-directory')) throw error;
          },
        );
  if (!found) throw new HttpError(404, `${within} is not there.`);
  if (found.entry.holds)
    return answerFolder(exchange, remote, found, `/s/${link}${encodePath(within)}`);
  if (!share.once || exchange.method === 'HEAD')
    return serveFile(exchange, remote, found, share.once);
  const last = await bearer.useUp(signal);
  await serveFile(exchange, last.remote, found, true).finally(() => last.session.close());
}
