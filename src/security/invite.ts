/** Invites: the text that lets a new node or user find the cluster and enrol. It holds a secret. */
import * as c from '../base/codec.js';
import { LanStoreError } from '../base/errors.js';
import { derive } from '../base/hash.js';
import { KEY_BYTES } from './keys.js';

export const INVITE_SECRET_BYTES = 16;
export const MAX_INVITE_ADDRESSES = 6;

const PREFIX = 'lanstore_';
const CHECKSUM_BYTES = 4;
/** Above the length of an invite with the most and the longest addresses. */
const MAX_INVITE_CHARACTERS = 1024;
/** How many occurrences of `lanstore_` are tried in pasted text. It may also be part of a path or a host name. */
const MAX_INVITE_STARTS = 16;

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

/** The content of the invite that `words` begin with. Only its checksum tells where it ends and other text begins. */
function contentAtStart(words: string): Buffer | undefined {
  let encoded = '';
  for (const [word] of words.matchAll(/\S+/g)) {
    encoded += word;
    if (encoded.length > MAX_INVITE_CHARACTERS) break;
    const all = Buffer.from(encoded, 'base64url');
    const content = all.subarray(0, -CHECKSUM_BYTES);
    if (checksum(content).equals(all.subarray(-CHECKSUM_BYTES))) return content;
  }
  return undefined;
}

/** Reads an invite as people paste it: inside its command or a sentence, quoted, or wrapped by a mail program. */
export function parseInvite(input: string): Invite {
  const words = input.replace(/[^\w+/-]+/g, ' ');
  const starts = [...words.matchAll(new RegExp(Array.from(PREFIX).join(' ?'), 'gi'))];
  if (starts.length === 0) {
    throw new LanStoreError(
      'invalid-argument',
      `That is not an invite: one starts with "${PREFIX}". An admin makes it with "lanstore invite".`,
    );
  }
  const [content, ...others] = starts
    .slice(0, MAX_INVITE_STARTS)
    .flatMap(({ index, 0: prefix }) => contentAtStart(words.slice(index + prefix.length)) ?? []);
  if (!content) {
    throw new LanStoreError(
      'invalid-argument',
      'The invite is cut short or mistyped. Copy it again, whole.',
    );
  }
  if (others.some((other) => !other.equals(content)))
    throw new LanStoreError('invalid-argument', 'That holds several invites. Give only one.');
  return c.decode(inviteCodec, content);
}
