/**
 * Every datagram starts with
 *
 *     | 0xB5 | format | kind | length (2) |
 *
 * Numbers are little-endian. The length is the whole datagram's, since receive offload hands over
 * several end to end. The first two bytes keep their meaning in every format.
 */
import { timingSafeEqual } from 'node:crypto';
import * as c from '../base/codec.js';
import { keyedHash } from '../base/hash.js';
import { protocolRange } from '../base/protocol-range.js';

export const MAGIC = 0xb5;
export const DATAGRAM_FORMAT = 1;
export const HEADER_BYTES = 5;

export const Kind = {
  /** `| header | notice | padding | mark (16) |`: discovery and handshakes, which need no channel. */
  notice: 1,
  /** `| header | channel (4) | counter (6) | encrypted frames | tag (16) |` */
  control: 2,
  /** `| header | channel (4) | sequence (4) | message (4) | offset (4) | bytes |` */
  piece: 3,
  /** A piece whose sender wants an acknowledgement now. */
  askingPiece: 4,
  /** `| header | channel (4) |`: "I know no such channel". Anyone can forge it, so it is a hint. */
  reset: 5,
  /** `| header | stream (16) | counter (6) | encrypted: part (2), parts (2), bytes | tag (16) |` */
  broadcast: 6,
  /** This kind and the next are for shared streams: see stream-datagram.ts. */
  beacon: 7,
  stripePart: 8,
} as const;

export const CHANNEL_HEADER_BYTES = HEADER_BYTES + 4;
export const CONTROL_HEADER_BYTES = CHANNEL_HEADER_BYTES + 6;
export const PIECE_HEADER_BYTES = CHANNEL_HEADER_BYTES + 12;

/** Fits the smallest MTU that IPv6 allows, 1280. Only pieces and the doctor's probes are ever larger. */
export const SMALL_DATAGRAM_BYTES = 1232;

const MARK_BYTES = 16;

export function writeHeader(buffer: Buffer, at: number, kind: number, length: number): void {
  buffer[at] = MAGIC;
  buffer[at + 1] = DATAGRAM_FORMAT;
  buffer[at + 2] = kind;
  buffer.writeUInt16LE(length, at + 3);
}

/** A zeroed datagram with its header and channel filled in. */
export function channelDatagram(kind: number, channel: number, length: number): Buffer {
  const datagram = Buffer.allocUnsafe(length).fill(0);
  writeHeader(datagram, 0, kind, length);
  datagram.writeUInt32LE(channel, HEADER_BYTES);
  return datagram;
}

const channelId = c.uintUpTo(0xffff_ffff);

export const noticeCodec = c.union({
  /** Asks nodes for their hello. With `toGroup` they multicast it too, which passes the asker's firewall. */
  query: [1, { leaderOnly: c.optional(c.bool), toGroup: c.optional(c.bool) }],
  /**
   * A node announces itself. Only a leader gives its term, which rises with every election, and a `seal`, which is a
   * MAC under the trust list's hello key.
   */
  hello: [
    2,
    {
      key: c.fixed(32),
      term: c.optional(c.uint),
      multicast: c.bool,
      seal: c.optional(c.fixed(16)),
      /** How much of the log a member has applied. */
      appliedSlot: c.optional(c.uint),
    },
  ],
  /** The two messages of a handshake. `caller` is the caller's id for the channel. */
  dial: [3, { caller: channelId, noise: c.bytes }],
  answer: [4, { caller: channelId, noise: c.bytes }],
  /** From `lanstore doctor`. With `toGroup`, the echo is multicast. */
  probe: [5, { nonce: c.fixed(8), toGroup: c.bool }],
  echo: [
    6,
    {
      nonce: c.fixed(8),
      key: c.fixed(32),
      wallMs: c.uint,
      mtu: c.uintUpTo(0xffff),
      version: c.text(32),
      protocol: protocolRange,
    },
  ],
});
export type Notice = c.Infer<typeof noticeCodec>;
export type NoticeOf<K extends Notice['kind']> = Extract<Notice, { kind: K }>;

/**
 * A notice that asks for a reply is padded to at least the reply's size, so that a forged source address amplifies
 * nothing.
 */
const PADDED_BYTES: Record<Notice['kind'], number> = {
  query: 96,
  hello: 0,
  dial: 384,
  answer: 0,
  probe: 256,
  echo: 0,
};

export function markOf(datagram: Buffer, key: Buffer): Buffer {
  return keyedHash(key, datagram.subarray(0, -MARK_BYTES)).subarray(0, MARK_BYTES);
}

/** `| header | content | padding | mark (16) |`. The mark is a MAC under a shared key. */
export function encodeMarked(kind: number, content: Buffer, key: Buffer, minBytes = 0): Buffer {
  const datagram = Buffer.alloc(Math.max(HEADER_BYTES + content.length + MARK_BYTES, minBytes));
  writeHeader(datagram, 0, kind, datagram.length);
  datagram.set(content, HEADER_BYTES);
  datagram.set(markOf(datagram, key), datagram.length - MARK_BYTES);
  return datagram;
}

/** Returns undefined unless the datagram is well-formed and was marked with this key. */
export function decodeMarked<T>(codec: c.Codec<T>, datagram: Buffer, key: Buffer): T | undefined {
  if (datagram.length < HEADER_BYTES + MARK_BYTES) return undefined;
  if (!timingSafeEqual(markOf(datagram, key), datagram.subarray(-MARK_BYTES))) return undefined;
  return c.tryDecode(codec, datagram.subarray(HEADER_BYTES, -MARK_BYTES));
}

export function encodeNotice(notice: Notice, discoveryKey: Buffer, minBytes = 0): Buffer {
  const paddedBytes = Math.max(PADDED_BYTES[notice.kind], minBytes);
  return encodeMarked(Kind.notice, c.encode(noticeCodec, notice), discoveryKey, paddedBytes);
}

/** Returns undefined unless the notice is well-formed, padded and from this cluster. */
export function decodeNotice(datagram: Buffer, discoveryKey: Buffer): Notice | undefined {
  const notice = decodeMarked(noticeCodec, datagram, discoveryKey);
  return notice && datagram.length >= PADDED_BYTES[notice.kind] ? notice : undefined;
}
