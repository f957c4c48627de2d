import * as c from '../base/codec.js';
import { LanStoreError } from '../base/errors.js';
import { derive } from '../base/hash.js';
import { KEY_BYTES } from './keys.js';

export const INVITE_SECRET_BYTES = 16;
export const MAX_INVITE_ADDRESSES = 6;

const PREFIX = 'lanstore_';
const CHECKSUM_BYTES = 4;

const inviteCodec = c.versioned(
  'The invite',
  1,
  c.struct({
    admits: c.oneOf('node', 'user'),
    cluster: c.struct({ authority: c.fixed(KEY_BYTES), discovery: c.fixed(KEY_BYTES) }),
    secret: c.fixed(INVITE_SECRET_BYTES),
    /** Nodes to ask where multicast is filtered. */
    addresses: c.list(
      c.struct({ host: c.text(64), port: c.uintUpTo(0xffff) }),
      MAX_INVITE_ADDRESSES,
    ),
  }),
);
export type Invite = c.Infer<typeof inviteCodec>;

function checksum(content: Buffer): Buffer {
  return derive('invite checksum', content).subarray(0, CHECKSUM_BYTES);
}

/** `lanstore_` and then, in base64url, `| format | fields | checksum (4) |`. */
export function formatInvite(invite: Invite): string {
  const content = c.encode(inviteCodec, invite);
  return PREFIX + Buffer.concat([content, checksum(content)]).toString('base64url');
}

/** Reads an invite as people paste it: quoted, wrapped by a mail program, or with stray spaces. */
export function parseInvite(typed: string): Invite {
  const text = typed.replace(/[\s\p{Cf}\p{Pi}\p{Pf}"'`„<>]/gu, '');
  if (!text.startsWith(PREFIX)) {
    throw new LanStoreError(
      'invalid-argument',
      `That is not an invite: one starts with "${PREFIX}". An admin makes it with "lanstore invite".`,
    );
  }
  const all = Buffer.from(text.slice(PREFIX.length), 'base64url');
  const content = all.subarray(0, -CHECKSUM_BYTES);
  if (!checksum(content).equals(all.subarray(-CHECKSUM_BYTES))) {
    throw new LanStoreError(
      'invalid-argument',
      'The invite is cut short or mistyped. Copy it again, whole.',
    );
  }
  return c.decode(inviteCodec, content);
}
