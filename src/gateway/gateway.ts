/**
 * The HTTP gateway: routes requests to WebDAV, the dashboard and its API, metrics, sign-in and share links.
 *
 * A request runs with the rights of its token, and the gateway has none of its own. `startGateway` owns the sessions
 * and the memory budget, which all requests share.
 */
import { systemClock } from '../base/clock.js';
import { hasCode, LanStoreError } from '../base/errors.js';
import type { Bearer, ClusterLocator } from '../client/index.js';
import { TokenSessions, type GatewayOwner } from './auth/token-sessions.js';
import { answerOptions, answerRootPropfind, serveDav } from './dav/dav.js';
import { SaveTracker } from './dav/save-tracker.js';
import { decodePath, type Exchange } from './http/exchange.js';
import { startForcedGc } from './memory/forced-gc.js';
import { HttpError } from './http/http-error.js';
import { listen, type Listener, type ListenerOptions } from './http/listener.js';
import { MemoryBudget } from './memory/memory-budget.js';
import { GATEWAY_LIMITS } from './memory/memory-costs.js';
import { formatMetrics } from './metrics.js';
import { answerDashboard } from './pages.js';
import { serveWakeForm } from './waking-pages.js';
import { errorForGuest, serveShare } from './share-links.js';
import {
  askToSignIn,
  signOutHeaders,
  signIn,
  signOut,
  tokenOf,
  type TokenAuthority,
} from './auth/sign-in.js';

const BASIC_CHALLENGE = 'Basic realm="LanStore", charset="UTF-8"';

export async function startGateway(
  options: ListenerOptions & {
    locator: () => Promise<ClusterLocator>;
    owner?: GatewayOwner;
    budget?: MemoryBudget;
  },
): Promise<Listener> {
  const budget = options.budget ?? new MemoryBudget(systemClock, GATEWAY_LIMITS);
  const sessions = new TokenSessions(options.locator, options.owner, budget);
  const saves = new SaveTracker();

  function asUser(
    token: string,
    exchange: Exchange,
    work: (bearer: Bearer) => Promise<void>,
  ): Promise<void> {
    return sessions.use(token, exchange, (bearer) =>
      bearer.token?.share
        ? Promise.reject(new LanStoreError('revoked', 'That is a share link, and no token.'))
        : work(bearer),
    );
  }

  async function route(exchange: Exchange, bearer: Bearer): Promise<void> {
    const { target, method, signal } = exchange;
    if (method === 'OPTIONS') {
      answerOptions(exchange);
      return;
    }
    if (method === 'PROPFIND' && target === '/') return answerRootPropfind(exchange);
    if (/^\/dav(\/|$)/.test(target))
      return serveDav({ exchange, bearer, saves, signal, path: decodePath(target.slice(4)) });
    if (target.startsWith('/api/'))
      return (await import('./api/api.js')).serveApi(exchange, bearer, target.slice(5));
    if (target === '/wake') return serveWakeForm(exchange, bearer);
    if (target !== '/' && target !== '/metrics')
      throw new HttpError(404, 'There is no such page. The files are at /dav/.');
    exchange.checkReading();
    if (target === '/') answerDashboard(exchange, 200);
    else
      exchange.answer(
        200,
        { 'content-type': 'text/plain; version=0.0.4; charset=utf-8' },
        formatMetrics((await bearer.session.lookup('status', {}, signal)).status),
      );
  }

  async function serveUser(exchange: Exchange): Promise<void> {
    const token = tokenOf(exchange);
    // Explorer and Office send OPTIONS before they offer a password. The answer is the same for every path.
    if (token === undefined && exchange.method === 'OPTIONS') {
      answerOptions(exchange);
      return;
    }
    try {
      await asUser(token ?? '', exchange, (bearer) => route(exchange, bearer));
    } catch (error) {
      const isPage = exchange.target === '/' && exchange.method === 'GET';
      // The dashboard's page holds no data. It shows what is wrong, and starts working when the nodes are back.
      if (isPage && hasCode(error, 'unreachable', 'unavailable')) {
        answerDashboard(exchange, 503);
        return;
      }
      if (!hasCode(error, 'revoked') || exchange.response.headersSent) throw error;
      if (isPage) {
        askToSignIn(exchange, 401, error.message);
        return;
      }
      // In answer to the dashboard's script, a Basic challenge would open the browser's password prompt instead of the
      // sign-in page.
      const isScript = exchange.header('sec-fetch-dest') === 'empty';
      throw new HttpError(
        401,
        token === undefined
          ? 'Give a token from "lanstore token", as Bearer or as the Basic password.'
          : error.message,
        {
          headers: {
            'www-authenticate': isScript ? 'Bearer' : BASIC_CHALLENGE,
            ...signOutHeaders(exchange, error.message),
          },
        },
      );
    }
  }

  async function serveLink(exchange: Exchange, link: string, within: string): Promise<void> {
    if (exchange.method === 'OPTIONS') {
      exchange.answer(200, { allow: 'OPTIONS, GET, HEAD' });
      return;
    }
    try {
      await sessions.use(link, exchange, (bearer) =>
        serveShare(exchange, bearer, link, decodePath(within)),
      );
    } catch (error) {
      throw errorForGuest(error);
    }
  }

  const listener = await listen(options, budget, async (exchange) => {
    const { target } = exchange;
    if (target === '/healthz') {
      exchange.answer(200, { 'content-type': 'text/plain' }, 'ok\n');
      return;
    }
    const tokens: TokenAuthority = {
      check: (token) => asUser(token, exchange, (bearer) => bearer.check(exchange.signal)),
      revoke: (token) => sessions.revoke(token, exchange),
    };
    if (target === '/login') return signIn(exchange, tokens);
    if (target === '/logout') return signOut(exchange, tokens);
    const [, link, within = ''] = /^\/s\/([^/]+)(.*)$/.exec(target) ?? [];
    return link === undefined ? serveUser(exchange) : serveLink(exchange, link, within);
  });
  const stopForcedGc = startForcedGc();
  const close = (): Promise<void> => {
    stopForcedGc();
    return listener.close().finally(() => sessions.close());
  };
  return { url: listener.url, close };
}
