/** Typed calls over a connection, at both ends. */
import * as c from '../base/codec.js';
import { LanStoreError } from '../base/errors.js';
import { NO_BYTES, type Peer } from '../mcast/channel.js';
import type { Connection, Request, Response } from '../mcast/connection.js';
import {
  type Audience,
  type Call,
  type CallName,
  calls,
  type RequestOf,
  type ResponseOf,
} from './calls.js';

type Declared<N extends CallName> = Call<RequestOf<N>, ResponseOf<N>>;

export async function invoke<N extends CallName>(
  connection: Connection,
  name: N,
  request: RequestOf<N>,
  { body = NO_BYTES, signal }: { body?: Buffer; signal?: AbortSignal | undefined } = {},
): Promise<ResponseOf<N> & { body: Buffer }> {
  const declared = calls[name] as Declared<N>;
  const response = await connection.call(
    declared.method,
    { head: c.encode(declared.request, request), body },
    signal,
  );
  return {
    ...(c.decode(declared.response, response.head) as object),
    body: response.body,
  } as ResponseOf<N> & { body: Buffer };
}

export interface Caller extends Peer {
  body: Buffer;
  signal: AbortSignal;
}

type Answer<N extends CallName> = ResponseOf<N> & Partial<Omit<Response, 'head'>>;

export type Handlers<Names extends CallName = CallName> = {
  [N in Names]: (request: RequestOf<N>, caller: Caller) => Answer<N> | Promise<Answer<N>>;
};

const namesByMethod = new Map(
  Object.entries(calls).map(([name, { method }]) => [method, name as CallName]),
);

function admits(audience: Audience, { certificate }: Peer): boolean {
  if (audience === 'anyone') return true;
  return audience === 'enrolled' ? certificate !== undefined : certificate?.role === audience;
}

/** Checks who is calling, decodes the request and hands it to its handler. */
export async function dispatch(
  handlers: Handlers,
  { method, head, body, connection, signal }: Request,
): Promise<Response> {
  const name = namesByMethod.get(method);
  if (!name)
    throw new LanStoreError('newer-format', `The node does not know call ${method}. Upgrade it.`);
  const declared = calls[name] as Call<never, unknown>;
  if (!admits(declared.audience, connection.peer)) {
    throw new LanStoreError('denied', `This key may not call ${name}. Log in with an invite.`);
  }
  const answer = await handlers[name](c.decode(declared.request, head), {
    ...connection.peer,
    body,
    signal,
  });
  return {
    head: c.encode(declared.response, answer),
    body: answer.body ?? NO_BYTES,
    onFinished: answer.onFinished,
  };
}
