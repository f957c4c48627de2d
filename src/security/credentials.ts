/** What the cluster's authority and its nodes put their signatures to. */
import * as c from '../base/codec.js';
import { LanStoreError } from '../base/errors.js';
import { derive, HASH_BYTES } from '../base/hash.js';
import { KEY_BYTES, type KeyPair, sign, SIGNATURE_BYTES, verify } from './keys.js';

const FORMAT = 1;

/** `| signature (64) | format | fields |` */
class SignedForm<T> {
  readonly #codec: c.Codec<T>;

  constructor(
    readonly purpose: string,
    codec: c.Codec<T>,
  ) {
    this.#codec = c.versioned(`The ${purpose}`, FORMAT, codec);
  }

  issue(value: T, signer: KeyPair): Buffer {
    const content = c.encode(this.#codec, value);
    return Buffer.concat([sign(this.purpose, content, signer), content]);
  }

  /** The content, if `publicKey` signed it. */
  check(signed: Buffer, publicKey: Buffer): T | undefined {
    const content = signed.subarray(SIGNATURE_BYTES);
    const isSigned = verify(this.purpose, content, signed.subarray(0, SIGNATURE_BYTES), publicKey);
    return isSigned ? c.tryDecode(this.#codec, content) : undefined;
  }
}

const certificateCodec = c.struct({
  key: c.fixed(KEY_BYTES),
  role: c.oneOf('member', 'user'),
  /** Of the node or the user. */
  id: c.uint,
});
/** Says that a key is enrolled, and as whom. */
export type Certificate = c.Infer<typeof certificateCodec>;
export const certificates = new SignedForm('certificate', certificateCodec);

const ticketCodec = c.struct({
  holder: c.fixed(KEY_BYTES),
  access: c.oneOf('read', 'write'),
  /** Covers the packs whose ids start with this: one pack, or those of one transaction. */
  scope: c.bytes,
  expiresAtMs: c.uint,
});
export type Ticket = c.Infer<typeof ticketCodec>;
export const tickets = new SignedForm('ticket', ticketCodec);

export interface TicketUse {
  holder: Buffer;
  access: Ticket['access'];
  pack: Buffer;
  nowMs: number;
}

/** Throws unless the ticket allows this use. A node needs to ask nobody. */
export function checkTicket(signed: Buffer, authority: Buffer, use: TicketUse): void {
  const ticket = tickets.check(signed, authority);
  const covers =
    ticket?.access === use.access &&
    ticket.holder.equals(use.holder) &&
    ticket.scope.equals(use.pack.subarray(0, ticket.scope.length));
  if (!covers) throw new LanStoreError('denied', `The ticket does not allow this ${use.access}.`);
  if (ticket.expiresAtMs < use.nowMs) {
    throw new LanStoreError(
      'ticket-expired',
      'The ticket has expired. If a new one has too, check the clocks of the nodes.',
    );
  }
}

const voteCodec = c.struct({
  pack: c.bytes,
  packBytes: c.uint,
  k: c.uint,
  index: c.uint,
  root: c.fixed(HASH_BYTES),
});
/** A node's word that it has checked and synced this shard. */
export type ShardVote = c.Infer<typeof voteCodec>;

export function signReceipt(vote: ShardVote, node: KeyPair): Buffer {
  return sign('shard receipt', c.encode(voteCodec, vote), node);
}

export function isValidReceipt(vote: ShardVote, receipt: Buffer, signingKey: Buffer): boolean {
  return verify('shard receipt', c.encode(voteCodec, vote), receipt, signingKey);
}

/** The catalog keeps this in place of an invite's secret. */
export function inviteDigest(secret: Buffer): Buffer {
  return derive('invite digest', secret);
}
