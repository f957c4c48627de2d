/** The dashboard's API: `POST /api/NAME`, with JSON both ways. The nodes decide what the request's token may do. */
import { type Bearer, openStore } from '../../client/index.js';
import type { Exchange } from '../http/exchange.js';
import { HttpError } from '../http/http-error.js';
import { availabilityCalls } from './availability.js';
import type { ApiCall } from './call.js';
import { clusterCalls } from './cluster.js';
import { fileCalls } from './files.js';
import { peopleCalls } from './people.js';

const CALLS = { ...availabilityCalls, ...clusterCalls, ...fileCalls, ...peopleCalls };

type AsJson<T> = T extends Date ? string : T extends object ? { [K in keyof T]: AsJson<T[K]> } : T;

export type ApiName = keyof typeof CALLS;
export type ApiInput<N extends ApiName> = NonNullable<(typeof CALLS)[N]['input']>;
export type ApiOutput<N extends ApiName> = AsJson<Awaited<ReturnType<(typeof CALLS)[N]['run']>>>;

export interface ApiAnswer<N extends ApiName> {
  result: ApiOutput<N>;
  warnings: string[];
}

export async function serveApi(exchange: Exchange, bearer: Bearer, name: string): Promise<void> {
  if (!Object.hasOwn(CALLS, name)) throw new HttpError(404, 'There is no such call.');
  if (exchange.method !== 'POST')
    throw new HttpError(405, 'A call is a POST.', { headers: { allow: 'POST' } });
  // This guards against CSRF: a form cannot send this type, and another site's script needs a CORS preflight to.
  if (!/^application\/json\b/i.test(exchange.header('content-type') ?? ''))
    throw new HttpError(415, 'The body of a call is application/json.');
  const input = await exchange.json();
  const warnings = new Set<string>();
  const session = bearer.session.withWarningListener((message) => void warnings.add(message));
  const called: ApiCall<unknown, unknown> = CALLS[name as ApiName];
  const result = await called.run(input, {
    bearer,
    store: openStore(session),
    signal: exchange.signal,
    warn: session.warn,
    account: exchange.account,
  });
  exchange.answer(
    200,
    { 'content-type': 'application/json' },
    JSON.stringify({ result, warnings: [...warnings] }),
  );
}
