/** Typed calls over a connection, at both ends. */
import * as c from '../base/codec.js';
import { LanStoreError } from '../base/errors.js';
import { NO_BYTES, type Peer } from '../mcast/channel/channel.js';
import type { Connection, OutgoingPayload } from '../mcast/connection.js';
import { type CallName, calls, type RequestOf, type ResponseOf } from './calls.js';
import type { Call } from './calls/declare.js';

type Declared<N extends CallName> = Call<RequestOf<N>, ResponseOf<N>>;

export interface CallOptions {
  body?: Buffer | undefined;
  signal?: AbortSignal | undefined;
  /** Called once the request has arrived, or has been given up. */
  onSent?: (() => void) | undefined;
}

export async function invoke<N extends CallName>(
  connection: Connection,
  name: N,
  request: RequestOf<N>,
  { body = NO_BYTES, signal, onSent }: CallOptions = {},
): Promise<ResponseOf<N> & { body: Buffer }> {
  const declared = calls[name] as Declared<N>;
  const response = await connection.call(
    declared.method,
    { head: c.encode(declared.request, request), body, onFinished: onSent },
    signal,
  );
  return {
    ...(c.decode(declared.response, response.head) as object),
    body: response.body,
  } as ResponseOf<N> & { body: Buffer };
}

export interface Caller extends Peer {
  connection: Connection;
  body: Buffer;
  signal: AbortSignal;
  /** Counts work against the rate limit that the size of the call does not show. */
  charge: (points: number) => void;
}

type Answer<N extends CallName> = ResponseOf<N> & Partial<Omit<OutgoingPayload, 'head'>>;

export type Handlers<Names extends CallName = CallName> = {
  [N in Names]: (request: RequestOf<N>, caller: Caller) => Answer<N> | Promise<Answer<N>>;
};

const namesByMethod = new Map(
  Object.entries(calls).map(([name, { method }]) => [method, name as CallName]),
);

export function callNamed(method: number): CallName {
  const name = namesByMethod.get(method);
  if (name) return name;
  throw new LanStoreError('newer-format', `The node does not know call ${method}. Upgrade it.`);
}
