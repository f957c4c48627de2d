/** What control datagrams carry, several at a time. */
import * as c from '../../base/codec.js';
import { MIB } from '../../base/limits.js';
import { TAG_BYTES } from '../../security/aead.js';
import { CONTROL_HEADER_BYTES, SMALL_DATAGRAM_BYTES } from '../datagram.js';

export const MAX_MESSAGE_BYTES = 64 * MIB;
/** A message up to this size travels in one frame. */
export const MAX_INLINE_BYTES = 1100;
/** The most unfinished messages in one direction of a channel. More wait at the sender. */
export const MAX_OPEN_MESSAGES = 64;
export const MAX_ACK_RANGES = 48;
export const MAX_FRAMES = 100;
/** The room for frames in a control datagram. One byte goes to their count. */
export const MAX_FRAMES_BYTES = SMALL_DATAGRAM_BYTES - CONTROL_HEADER_BYTES - TAG_BYTES - 1;

const id = c.uintUpTo(0xffff_ffff);
const size = c.uintUpTo(MAX_MESSAGE_BYTES);

export const frameCodec = c.union({
  /** A whole small message, repeated until `done`. */
  inline: [1, { id, head: c.bytes, body: c.bytes }],
  /** Announces a large message, repeated until `accept`. Its pieces are head and body end to end. */
  offer: [2, { id, headBytes: size, bodyBytes: size, tag: c.fixed(TAG_BYTES) }],
  /** Takes the place of a message that its sender has given up, repeated until `done`. */
  withdraw: [3, { id }],
  accept: [4, { id }],
  /** The receiver has finished with the message. `again` asks for it under a new id, because its tag did not match. */
  done: [5, { id, again: c.bool }],
  /**
   * The latest sequence numbers received, as start and end pairs. `limit` is the credit: the first number not to use
   * yet.
   */
  ack: [6, { ranges: c.list(c.uint, 2 * MAX_ACK_RANGES), limit: c.uint }],
  /** Uses up a sequence number and asks for an `ack`, which shows what was lost before it. */
  probe: [7, { sequence: id }],
  /** A small message that is sent once. */
  note: [8, { head: c.bytes }],
  ping: [9, {}],
  pong: [10, {}],
  close: [11, {}],
});
export type Frame = c.Infer<typeof frameCodec>;
export type FrameOf<K extends Frame['kind']> = Extract<Frame, { kind: K }>;

export const framesCodec = c.list(frameCodec, MAX_FRAMES);
