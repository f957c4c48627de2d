import type { OutgoingHttpHeaders } from 'node:http';
import { hasCode } from '../../base/errors.js';
import { blake3 } from '../../base/hash.js';
import { looksLikeToken } from '../../client/index.js';
import type { Exchange } from '../http/exchange.js';
import { HttpError } from '../http/http-error.js';
import { answerSignIn } from '../pages.js';
import { RecentMap } from '../http/recent-map.js';

/** How a request brings its token. A browser keeps it in a cookie, which ends with the first refusal. */

/** Follows a token that came in a link, and so stays in the browser's history. */
const FROM_LINK = '.link';
/** Long enough for a page to go to the sign-in form. */
const NOTICE_SECONDS = 60;
const MAX_NOTICES = 1000;
const SIGNED_OUT = 'You have been signed out. ';

/** What the sign-in form is to say. The cookie has only a key, so that nobody else can put words on that page. */
const notices = new RecentMap<string>(MAX_NOTICES);

export interface TokenAuthority {
  /** Fails with `revoked` unless the token is good. */
  check(token: string): Promise<void>;
  /** False if it could only be ended on this gateway. */
  revoke(token: string): Promise<boolean>;
}

type CookieKind = 'token' | 'notice';

/** Cookies do not tell ports apart. */
function cookieName({ request }: Exchange, kind: CookieKind): string {
  return `lanstore-${request.socket.localPort ?? 0}${kind === 'notice' ? '-notice' : ''}`;
}

function readCookie(exchange: Exchange, kind: CookieKind): string | undefined {
  const pattern = new RegExp(`(?:^|; *)${cookieName(exchange, kind)}=([\\w.-]+)`);
  return pattern.exec(exchange.header('cookie') ?? '')?.[1];
}

/** An empty value ends the cookie. */
function cookieOf(exchange: Exchange, kind: CookieKind, value: string): string {
  const secure = 'encrypted' in exchange.request.socket ? '; Secure' : '';
  const life = kind === 'notice' ? `; Max-Age=${NOTICE_SECONDS}` : '';
  return `${cookieName(exchange, kind)}=${value}; Path=/; HttpOnly; SameSite=Lax${secure}${value === '' ? '; Max-Age=0' : life}`;
}

function noticeCookie(exchange: Exchange, notice: string): string {
  const key = blake3(Buffer.from(notice)).toString('hex', 0, 8);
  notices.set(key, notice);
  return cookieOf(exchange, 'notice', key);
}

function cookieToken(exchange: Exchange): string | undefined {
  return readCookie(exchange, 'token')?.split('.')[0];
}

function headerToken(exchange: Exchange): string | undefined {
  const [, scheme, value = ''] = /^(\w+) +(\S+)/.exec(exchange.header('authorization') ?? '') ?? [];
  if (scheme?.toLowerCase() !== 'basic') return scheme && value;
  return Buffer.from(value, 'base64')
    .toString()
    .replace(/^[^:]*:/, '')
    .trim();
}

export function tokenOf(exchange: Exchange): string | undefined {
  return headerToken(exchange) ?? cookieToken(exchange);
}

function usesCookie(exchange: Exchange): boolean {
  return headerToken(exchange) === undefined && cookieToken(exchange) !== undefined;
}

/** For a refusal of the request's token: ends the cookie, and leaves the reason for the sign-in form. */
export function signOutHeaders(exchange: Exchange, reason: string): OutgoingHttpHeaders {
  if (!usesCookie(exchange)) return {};
  return {
    'set-cookie': [cookieOf(exchange, 'token', ''), noticeCookie(exchange, SIGNED_OUT + reason)],
  };
}

/** Answers with the form in place of a page whose token was refused. */
export function askToSignIn(exchange: Exchange, status: number, reason: string): void {
  const hadCookie = usesCookie(exchange);
  if (hadCookie) exchange.response.setHeader('set-cookie', cookieOf(exchange, 'token', ''));
  answerSignIn(exchange, status, hadCookie ? SIGNED_OUT + reason : undefined);
}

async function showForm(exchange: Exchange, tokens: TokenAuthority): Promise<void> {
  const token = cookieToken(exchange);
  try {
    if (token !== undefined) await tokens.check(token);
  } catch (error) {
    // The form is shown whatever the state of the cluster.
    if (hasCode(error, 'revoked')) {
      askToSignIn(exchange, 200, error.message);
      return;
    }
  }
  const key = readCookie(exchange, 'notice');
  if (key !== undefined)
    exchange.response.setHeader('set-cookie', cookieOf(exchange, 'notice', ''));
  answerSignIn(exchange, 200, notices.get(key ?? ''));
}

export async function signIn(exchange: Exchange, tokens: TokenAuthority): Promise<void> {
  const isForm = exchange.method === 'POST';
  const fields = isForm ? new URLSearchParams(await exchange.text()) : exchange.query;
  const typed = fields.get('token');
  if (typed === null) return showForm(exchange, tokens);
  // People paste it with quotes, with "Bearer" or as a whole link.
  const token = typed.split(/[^\w-]+/).find(looksLikeToken) ?? typed;
  try {
    await tokens.check(token);
  } catch (error) {
    if (!hasCode(error, 'revoked', 'unreachable', 'unavailable')) throw error;
    const problem = looksLikeToken(token)
      ? error.message
      : 'That token is unknown, expired or revoked.';
    answerSignIn(exchange, error.code === 'revoked' ? 401 : 503, problem);
    return;
  }
  const cookie = cookieOf(exchange, 'token', isForm ? token : token + FROM_LINK);
  exchange.answer(303, { location: '/', 'set-cookie': cookie });
}

/** A link's token is revoked, or the next person at the browser could follow the link. One that was typed may be in use elsewhere, and is only forgotten. */
export async function signOut(exchange: Exchange, tokens: TokenAuthority): Promise<void> {
  if (exchange.method !== 'POST')
    throw new HttpError(405, 'Signing out takes a POST.', { headers: { allow: 'POST' } });
  const token = cookieToken(exchange);
  const cookies = [cookieOf(exchange, 'token', '')];
  if (token !== undefined && readCookie(exchange, 'token')?.endsWith(FROM_LINK)) {
    const notice = (await tokens.revoke(token))
      ? 'You have signed out, and the token in your sign-in link is revoked.'
      : 'You have signed out, but the token in your sign-in link could not be revoked. This gateway refuses it until it restarts. Revoke it with "lanstore token revoke".';
    cookies.push(noticeCookie(exchange, notice));
  }
  exchange.answer(303, { location: '/login', 'set-cookie': cookies });
}
