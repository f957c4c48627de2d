/**
 * The HTTP or HTTPS server. It wraps each request in an `Exchange`, refuses those that other sites' pages make, and
 * turns failures into answers. It owns the connections and the record of served dates.
 */
import { once } from 'node:events';
import { createServer, type IncomingMessage, type ServerResponse } from 'node:http';
import { type AddressInfo, isIP, type Socket } from 'node:net';
import { every, systemClock } from '../../base/clock.js';
import { errnoOf, LanStoreError, messageOf } from '../../base/errors.js';
import { KIB } from '../../base/limits.js';
import { isLocalHost, type ListenAddress } from '../../base/values/listen-address.js';
import { MINUTE_MS } from '../../base/values/units.js';
import { Connections } from './connections.js';
import { Exchange } from './exchange.js';
import { HttpError, toHttpError } from './http-error.js';
import type { MemoryBudget } from '../memory/memory-budget.js';
import { ServedDates } from './served-dates.js';

const RECALL_INTERVAL_MS = 1000;
/** A socket that is silent for this long is closed. A transfer as a whole may take any time. */
const SOCKET_IDLE_MS = 5 * MINUTE_MS;
const HEAD_TIMEOUT_MS = 30_000;
/** Enough for a path of 4,096 bytes, escaped, in the request line and in two headers. */
const MAX_HEAD_BYTES = 64 * KIB;

export interface Tls {
  cert: string;
  key: string;
}

export interface Listener {
  url: string;
  close(): Promise<void>;
}

export interface ListenerOptions {
  at: ListenAddress;
  tls?: Tls | undefined;
  /** Called with failures that are the gateway's fault, not the request's. */
  onError(error: unknown): void;
}

export async function listen(
  { at, tls, ...options }: ListenerOptions,
  budget: MemoryBudget,
  handle: (exchange: Exchange) => Promise<void>,
): Promise<Listener> {
  const settings = {
    requestTimeout: 0,
    headersTimeout: HEAD_TIMEOUT_MS,
    maxHeaderSize: MAX_HEAD_BYTES,
    keepAliveTimeout: MINUTE_MS,
    noDelay: true,
  };
  const server = tls
    ? (await import('node:https')).createServer({ ...settings, ...tls })
    : createServer(settings);
  const scheme = tls ? 'https' : 'http';
  const connections = new Connections(budget);
  const dates = new ServedDates();
  const onRequest = (request: IncomingMessage, response: ServerResponse): void => {
    const exchange = new Exchange(request, response, budget, dates);
    try {
      // A socket's charge covers the head of one request, so each further pipelined request is charged at once.
      if (connections.noteRequest(exchange) > 1) exchange.admit();
    } catch {
      request.socket.destroy();
      return;
    }
    const run = async (): Promise<void> => {
      checkOrigin(exchange, scheme, isLocalHost(at.host));
      await handle(exchange);
    };
    run().catch((error: unknown) => {
      if (exchange.signal.aborted) return;
      const refusal = toHttpError(error);
      if (refusal.status === 500) options.onError(refusal.details.cause ?? error);
      exchange.fail(refusal);
    });
  };
  server
    .on('request', onRequest)
    .on('checkContinue', onRequest)
    .on('connection', (socket: Socket) => connections.add(socket))
    .setTimeout(SOCKET_IDLE_MS);
  await once(
    server.listen(at.port, at.host === 'localhost' ? '127.0.0.1' : at.host),
    'listening',
  ).catch((error: unknown) => {
    throw new LanStoreError(
      'local-io',
      `Cannot listen on ${at.host}:${at.port}: ${errnoOf(error) === 'EADDRINUSE' ? 'another program does. Choose another port' : messageOf(error)}.`,
    );
  });
  server.on('error', (error) => options.onError(error));
  const stopRecalling = every(systemClock, RECALL_INTERVAL_MS, () => budget.recallLoans());
  const close = async (): Promise<void> => {
    const closed = once(server.close(), 'close');
    stopRecalling();
    connections.closeAll();
    await closed;
  };
  return {
    url: `${scheme}://${isIP(at.host) === 6 ? `[${at.host}]` : at.host}:${(server.address() as AddressInfo).port}`,
    close,
  };
}

/**
 * Refuses requests from other sites' pages. On loopback, checking the Host header prevents DNS rebinding. On other
 * addresses, TLS does.
 */
function checkOrigin(exchange: Exchange, scheme: string, isLocal: boolean): void {
  const host = exchange.header('host') ?? '';
  const origin = exchange.header('origin');
  if (isLocal && !isLocalHost(host.replace(/:\d+$/, '').replace(/^\[(.*)\]$/, '$1')))
    throw new HttpError(403, 'This gateway answers only to localhost and loopback addresses.');
  const isFollowedLink =
    exchange.method === 'GET' && exchange.header('sec-fetch-dest') === 'document';
  const isForeign =
    origin === undefined
      ? /-site$/.test(exchange.header('sec-fetch-site') ?? '') && !isFollowedLink
      : origin.toLowerCase() !== `${scheme}://${host.toLowerCase()}`;
  if (isForeign) throw new HttpError(403, 'Pages of other sites may not use this gateway.');
}
