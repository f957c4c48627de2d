/**
 * The signed statements of the cluster's authority and its nodes: certificates, shard receipts and admin rescues. Each
 * kind is signed under a purpose of its own, so a signature for one never passes for another.
 */
import * as c from '../base/codec.js';
import { derive, HASH_BYTES } from '../base/hash.js';
import { KEY_BYTES, type KeyPair, sign, SIGNATURE_BYTES, verify } from './keys.js';

const FORMAT = 1;

/** `| signature (64) | format | fields |`. The fields say who signed them. */
export class SignedForm<T> {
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

  /** The content, if the key that `signerOf` gives for it has signed it. */
  check(signed: Buffer, signerOf: (content: T) => Buffer | undefined): T | undefined {
    const bytes = signed.subarray(SIGNATURE_BYTES);
    const content = c.tryDecode(this.#codec, bytes);
    const signer = content && signerOf(content);
    const isSigned =
      signer && verify(this.purpose, bytes, signed.subarray(0, SIGNATURE_BYTES), signer);
    return isSigned ? content : undefined;
  }
}

const certificateCodec = c.struct({
  key: c.fixed(KEY_BYTES),
  role: c.oneOf('member', 'user', 'storage'),
  /** The id of the node or the device. */
  id: c.uint,
  /** The id of the user whose device it is. */
  user: c.optional(c.uint),
  authority: c.fixed(KEY_BYTES),
});

/** Says that a key was enrolled, and in which role. `Trust` decides whether it still is. */
export type Certificate = c.Infer<typeof certificateCodec>;
export type Enrolment = Omit<Certificate, 'authority'>;

const certificates = new SignedForm('certificate', certificateCodec);

export function certify(enrolment: Enrolment, authority: KeyPair): Buffer {
  return certificates.issue({ ...enrolment, authority: authority.publicKey }, authority);
}

/** Undefined unless it is about this key, and signed by the authority that it names. */
export function readCertificate(signed: Buffer, key: Buffer): Certificate | undefined {
  return certificates.check(signed, (content) =>
    content.key.equals(key) ? content.authority : undefined,
  );
}

const receiptCodec = c.struct({
  pack: c.bytes,
  packBytes: c.uint,
  k: c.uint,
  index: c.uint,
  root: c.fixed(HASH_BYTES),
});

/** What a node signs to say that it has checked and synced a shard. */
type ReceiptContent = c.Infer<typeof receiptCodec>;

export function signReceipt(content: ReceiptContent, node: KeyPair): Buffer {
  return sign('shard receipt', c.encode(receiptCodec, content), node);
}

export function isValidReceipt(
  content: ReceiptContent,
  receipt: Buffer,
  signingKey: Buffer,
): boolean {
  return verify('shard receipt', c.encode(receiptCodec, content), receipt, signingKey);
}

/** A member's signed request to enrol a device as an admin's. Whoever has the member's data folder can make one. */
export const rescues = new SignedForm(
  'admin rescue',
  c.struct({ node: c.uint, device: c.fixed(KEY_BYTES) }),
);

/** The catalog keeps this in place of an invite's secret. */
export function inviteDigest(secret: Buffer): Buffer {
  return derive('invite digest', secret);
}
