import { hasCode } from '../base/errors.js';
import type { Exchange } from './exchange.js';
import { HttpError } from './http-error.js';
import { answerSignIn } from './pages.js';

/** How a request brings its token. A browser keeps it in a cookie. */

/** Cookies do not tell ports apart. */
function cookieName({ request }: Exchange): string {
  return `lanstore-${request.socket.localPort ?? 0}`;
}

/** An empty token ends the cookie. */
function cookieOf(exchange: Exchange, token: string): string {
  const isSecure = 'encrypted' in exchange.request.socket;
  return `${cookieName(exchange)}=${token}; Path=/; HttpOnly; SameSite=Lax${isSecure ? '; Secure' : ''}${token === '' ? '; Max-Age=0' : ''}`;
}

export function tokenOf(exchange: Exchange): string | undefined {
  const [, scheme, value = ''] = /^(\w+) +(\S+)/.exec(exchange.header('authorization') ?? '') ?? [];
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

/** `check` fails with `revoked` unless the token is good. */
export async function signIn(
  exchange: Exchange,
  check: (token: string) => Promise<void>,
): Promise<void> {
  const fields =
    exchange.method === 'POST' ? new URLSearchParams(await exchange.text()) : exchange.query;
  const token = fields.get('token')?.trim();
  if (token === undefined) {
    answerSignIn(exchange, 200);
    return;
  }
  try {
    await check(token);
  } catch (error) {
    if (hasCode(error, 'revoked')) {
      answerSignIn(exchange, 401, 'That token is unknown, expired or revoked.');
      return;
    }
    if (hasCode(error, 'unreachable', 'unavailable')) {
      answerSignIn(exchange, 503, error.message);
      return;
    }
    throw error;
  }
  exchange.answer(303, { location: '/', 'set-cookie': cookieOf(exchange, token) });
}

export function signOut(exchange: Exchange): void {
  if (exchange.method !== 'POST')
    throw new HttpError(405, 'Signing out takes a POST.', { headers: { allow: 'POST' } });
  exchange.answer(303, { location: '/login', 'set-cookie': cookieOf(exchange, '') });
}
