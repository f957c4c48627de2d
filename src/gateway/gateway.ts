import { hasCode, LanStoreError } from '../base/errors.js';
import type { Bearer } from '../client/bearer.js';
import type { Doorstep } from '../client/connect.js';
import { Bearers, type Owner } from './bearers.js';
import { serveDav } from './dav/dav.js';
import { Saves } from './dav/saves.js';
import { decodePath, type Exchange } from './exchange.js';
import { HttpError } from './http-error.js';
import { listen, type Listener, type ListenerOptions } from './listener.js';
import { formatMetrics } from './metrics.js';
import { answerDashboard, answerSignIn } from './pages.js';
import { serveShare } from './share.js';
import { signIn, signOut, tokenOf } from './sign-in.js';

const CHALLENGE = { 'www-authenticate': 'Basic realm="LanStore", charset="UTF-8"' };

/** Serves the store to whoever has a token, with that token's rights. It has none of its own. */
export async function startGateway(
  options: ListenerOptions & { doorstep: () => Promise<Doorstep>; owner?: Owner },
): Promise<Listener> {
  const [bearers, saves] = [new Bearers(options.doorstep, options.owner), new Saves()];

  function asUser(
    token: string,
    exchange: Exchange,
    work: (bearer: Bearer) => Promise<void>,
  ): Promise<void> {
    return bearers.use(token, exchange, (bearer) =>
      bearer.token?.share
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
    if (target.startsWith('/api/'))
      return (await import('./api/api.js')).serveApi(exchange, bearer, target.slice(5));
    if (target !== '/' && target !== '/metrics')
      throw new HttpError(404, 'There is no such page. The files are at /dav/.');
    exchange.checkReading();
    if (target === '/') {
      answerDashboard(exchange, 200);
      return;
    }
    exchange.answer(
      200,
      { 'content-type': 'text/plain; version=0.0.4; charset=utf-8' },
      formatMetrics((await bearer.session.lookup('status', {}, signal)).status),
    );
  }

  async function serveUser(exchange: Exchange): Promise<void> {
    const token = tokenOf(exchange);
    try {
      await asUser(token ?? '', exchange, (bearer) => route(exchange, bearer));
    } catch (error) {
      const isPage = exchange.target === '/' && exchange.method === 'GET';
      // The page holds no data. It says what is wrong, and comes to life when the nodes do.
      if (isPage && hasCode(error, 'unreachable', 'unavailable')) {
        answerDashboard(exchange, 503);
        return;
      }
      if (!hasCode(error, 'revoked') || exchange.response.headersSent) throw error;
      if (isPage) {
        answerSignIn(exchange, 401);
        return;
      }
      // A challenge would have the browser ask for a password in place of the sign-in page.
      const isScript = exchange.header('sec-fetch-dest') === 'empty';
      throw new HttpError(
        401,
        token === undefined
          ? 'Give a token from "lanstore token", as Bearer or as the Basic password.'
          : error.message,
        { headers: isScript ? { 'www-authenticate': 'Bearer' } : CHALLENGE },
      );
    }
  }

  async function serveLink(exchange: Exchange, link: string, within: string): Promise<void> {
    try {
      await bearers.use(link, exchange, (bearer) =>
        serveShare(exchange, bearer, link, decodePath(within)),
      );
    } catch (error) {
      if (!hasCode(error, 'revoked') || exchange.response.headersSent) throw error;
      throw new HttpError(404, 'This link is unknown, expired, revoked or used up.');
    }
  }

  const listener = await listen(options, async (exchange) => {
    const { target } = exchange;
    if (target === '/healthz') {
      exchange.answer(200, { 'content-type': 'text/plain' }, 'ok\n');
      return;
    }
    if (target === '/login')
      return signIn(exchange, (token) => asUser(token, exchange, () => Promise.resolve()));
    if (target === '/logout') {
      signOut(exchange);
      return;
    }
    const [, link, within = ''] = /^\/s\/([^/]+)(.*)$/.exec(target) ?? [];
    return link === undefined ? serveUser(exchange) : serveLink(exchange, link, within);
  });
  return { url: listener.url, close: () => listener.close().finally(() => bearers.close()) };
}
