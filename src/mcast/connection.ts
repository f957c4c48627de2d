/**
 * Remote calls in both directions over one channel. The endpoint owns the connection, and the connection owns the calls
 * that it waits for and those that it is serving.
 *
 * Invariant: a call runs at most once and is never retried here. When the channel closes, every pending call fails and
 * every running handler is aborted.
 */
import { onAbort, Scope, throwIfAborted } from '../base/abort.js';
import * as c from '../base/codec.js';
import { LanStoreError, messageOf, toErrorCode } from '../base/errors.js';
import {
  Channel,
  type ChannelParts,
  type ChannelParams,
  type ChannelUser,
  NO_BYTES,
  type Peer,
} from './channel/channel.js';
import { MAX_INLINE_BYTES } from './channel/frames.js';
import type { ReleaseBuffer } from './channel/inbox.js';
import type { OutboundMessage } from './channel/outbox.js';

/** Calls that one peer may have running at once. Further ones fail with `busy`. */
const MAX_CALLS_SERVED = 1024;
const MAX_GUEST_CALLS_SERVED = 2;
const MAX_ERROR_CHARACTERS = 10_000;

/** The head of every message. */
export const envelopeCodec = c.union({
  request: [1, { call: c.uint, method: c.uint, head: c.bytes }],
  response: [2, { call: c.uint, head: c.bytes }],
  failure: [3, { call: c.uint, code: c.text(64), message: c.text(4 * MAX_ERROR_CHARACTERS) }],
  cancel: [4, { call: c.uint }],
  /** A request that gets no response. */
  tell: [5, { method: c.uint, head: c.bytes }],
});
type RpcEnvelope = c.Infer<typeof envelopeCodec>;

/** The head is encrypted on the wire. The body is only authenticated, so it must be ciphertext. */
export interface Payload {
  head: Buffer;
  body: Buffer;
}

/**
 * A request's body is valid only until the request has been answered, so it must not be used as the response's body.
 */
export interface RpcRequest extends Payload {
  method: number;
  connection: Connection;
  /** Aborts when the caller cancels or is gone. */
  signal: AbortSignal;
}

export interface OutgoingPayload extends Payload {
  /** Called once the body is no longer read. */
  onFinished?: (() => void) | undefined;
}

export interface Service {
  onRequest(request: RpcRequest): Promise<OutgoingPayload>;
  onTell(method: number, head: Buffer, connection: Connection): void;
}

interface PendingCall {
  resolve(response: Payload): void;
  reject(error: LanStoreError): void;
}

export class Connection implements ChannelUser {
  readonly channel: Channel;
  readonly #pending = new Map<number, PendingCall>();
  /** How to cancel each call that we are answering. */
  readonly #served = new Map<number, () => void>();
  #nextCall = 0;

  constructor(
    parts: ChannelParts,
    params: ChannelParams,
    private readonly service: Service,
    private readonly onGone: (connection: Connection) => void,
  ) {
    this.channel = new Channel(parts, params, this);
  }

  get peer(): Peer {
    return this.channel.peer;
  }

  /** Fails with `unreachable` once the peer is silent. The request's body may be reused once the promise settles. */
  async call(
    method: number,
    { head, body, onFinished }: OutgoingPayload,
    signal?: AbortSignal,
  ): Promise<Payload> {
    throwIfAborted(signal);
    const call = this.#nextCall++;
    const request = this.#send({ kind: 'request', call, method, head }, body, onFinished);
    let stopListening: (() => void) | undefined;
    try {
      return await new Promise<Payload>((resolve, reject) => {
        this.#pending.set(call, { resolve, reject });
        stopListening = onAbort(signal, (error) => {
          this.#trySend({ kind: 'cancel', call });
          reject(error);
        });
      });
    } finally {
      stopListening?.();
      this.#pending.delete(call);
      this.channel.withdraw(request);
    }
  }

  /** Sends a message that gets no response. With `mayBeLost`, a small one is sent once and costs no acknowledgement. */
  tell(method: number, head: Buffer, mayBeLost: boolean): void {
    const message = c.encode(envelopeCodec, { kind: 'tell', method, head });
    if (mayBeLost && message.length <= MAX_INLINE_BYTES) this.channel.sendNote(message);
    else this.channel.send({ head: message, body: NO_BYTES });
  }

  isWaiting(): boolean {
    return this.#pending.size + this.#served.size > 0;
  }

  onMessage(head: Buffer, body: Buffer, release: ReleaseBuffer): void {
    const envelope = c.tryDecode(envelopeCodec, head);
    if (envelope?.kind === 'request') {
      void this.#serve(envelope, body).finally(() => release(false));
      return;
    }
    release(true);
    switch (envelope?.kind) {
      case 'response':
        return this.#pending.get(envelope.call)?.resolve({ head: envelope.head, body });
      case 'failure':
        return this.#pending
          .get(envelope.call)
          ?.reject(new LanStoreError(toErrorCode(envelope.code), envelope.message));
      case 'cancel':
        return this.#served.get(envelope.call)?.();
      case 'tell':
        return this.#onTell(envelope);
      case undefined:
        return this.channel.close('sent a message that this release cannot read');
    }
  }

  onClosed(reason: LanStoreError): void {
    for (const call of this.#pending.values()) call.reject(reason);
    for (const cancel of this.#served.values()) cancel();
    this.onGone(this);
  }

  #onTell({ method, head }: Extract<RpcEnvelope, { kind: 'tell' }>): void {
    try {
      this.service.onTell(method, head, this);
    } catch (error) {
      this.channel.close(`sent a bad message: ${messageOf(error)}`);
    }
  }

  async #serve(
    { call, method, head }: Extract<RpcEnvelope, { kind: 'request' }>,
    body: Buffer,
  ): Promise<void> {
    const max = this.peer.enrolment ? MAX_CALLS_SERVED : MAX_GUEST_CALLS_SERVED;
    if (this.#served.size >= max || this.#served.has(call)) {
      this.#fail(call, new LanStoreError('busy', 'The node has too many calls from this client.'));
      return;
    }
    const scope = new Scope();
    this.#served.set(call, () => scope.end());
    let response: OutgoingPayload | undefined;
    try {
      response = await this.service.onRequest({
        method,
        head,
        body,
        connection: this,
        signal: scope.signal,
      });
      throwIfAborted(scope.signal);
      const sent = this.#send(
        { kind: 'response', call, head: response.head },
        response.body,
        () => {
          this.#served.delete(call);
          response?.onFinished?.();
        },
      );
      this.#served.set(call, () => this.channel.withdraw(sent));
    } catch (error) {
      this.#served.delete(call);
      response?.onFinished?.();
      if (!scope.signal.aborted) this.#fail(call, error);
    }
  }

  #fail(call: number, error: unknown): void {
    const code = error instanceof LanStoreError ? error.code : 'internal';
    this.#trySend({
      kind: 'failure',
      call,
      code,
      message: messageOf(error).slice(0, MAX_ERROR_CHARACTERS),
    });
  }

  /** For messages that have no caller to fail. If one cannot be sent, the channel closes, which the peer notices. */
  #trySend(envelope: RpcEnvelope): void {
    try {
      this.#send(envelope, NO_BYTES);
    } catch {
      this.channel.close('does not take its messages');
    }
  }

  #send(envelope: RpcEnvelope, body: Buffer, onFinished?: () => void): OutboundMessage {
    const message = { head: c.encode(envelopeCodec, envelope), body, onFinished };
    this.channel.send(message);
    return message;
  }
}
