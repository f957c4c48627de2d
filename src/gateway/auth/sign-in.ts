/**
 * Reads a request's token, and signs browsers in and out. Programs send the token in the Authorization header. A
 * browser keeps it in a cookie, which is cleared the first time that the token is refused.
 *
 * The only state here is the texts of the sign-in form's notices. A cookie holds just the key of one, so nobody else
 * can put words on that page.
 */
import type { OutgoingHttpHeaders } from 'node:http';
import { hasCode } from '../../base/errors.js';
import { blake3 } from '../../base/hash.js';
import { looksLikeToken } from '../../client/index.js';
import type { Exchange } from '../http/exchange.js';
import { HttpError } from '../http/http-error.js';
import { answerSignIn } from '../pages.js';
import { RecentMap } from '../http/recent-map.js';

/** Appended to the cookie if its token came in a link, and is therefore in the browser's history. */
const FROM_LINK = '.link';
/** How long a notice's cookie lasts: long enough for a page to redirect to the sign-in form. */
const NOTICE_SECONDS = 60;
const MAX_NOTICES = 1000;
const SIGNED_OUT = 'You have been signed out. ';

/** The texts for the sign-in form, by the key that their cookie holds. */
const notices = new RecentMap<string>(MAX_NOTICES);

export interface TokenAuthority {
  /** Fails with `revoked` unless the token is valid. */
  check(token: string): Promise<void>;
  /** Returns false if the cluster could not be told, so that only this gateway refuses the token. */
  revoke(token: string): Promise<boolean>;
}

type CookieKind = 'token' | 'notice';

/** The name includes the port, because a browser shares its cookies between all ports of a host. */
function cookieName({ request }: Exchange, kind: CookieKind): string {
  return `lanstore-${request.socket.localPort ?? 0}${kind === 'notice' ? '-notice' : ''}`;
}

function readCookie(exchange: Exchange, kind: CookieKind): string | undefined {
  const pattern = new RegExp(`(?:^|; *)${cookieName(exchange, kind)}=([\\w.-]+)`);
  return pattern.exec(exchange.header('cookie') ?? '')?.[1];
}

/** Formats a Set-Cookie header. An empty value clears the cookie. */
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

/** The headers for refusing a token that came in a cookie. They clear it, and leave the reason for the sign-in form. */
export function signOutHeaders(exchange: Exchange, reason: string): OutgoingHttpHeaders {
  if (!usesCookie(exchange)) return {};
  return {
    'set-cookie': [cookieOf(exchange, 'token', ''), noticeCookie(exchange, SIGNED_OUT + reason)],
  };
}

/** Answers with the sign-in form in place of a page whose token was refused. */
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
  // People paste a token with quotes, with "Bearer" or as a whole link.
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

/**
 * Signs the browser out. A token that came in a link is revoked, or the next person at the browser could follow the
 * link again. A typed token may be in use elsewhere, so only its cookie is cleared.
 */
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
