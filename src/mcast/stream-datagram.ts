/**
 * The datagrams of a shared stream, which the viewers of one file multicast.
 * A beacon is `| header | beacon | mark (16) |`, and a part of a stripe is
 *
 *     | header | member (4) | pack (4) | stripe (1) | part (1) | position / 64 KiB (4) | count (2) | bytes |
 *
 * `member` is a viewer's random id. Parts are ciphertext and carry no mark: a viewer checks each stripe against the
 * catalog's roots.
 */
import * as c from '../base/codec.js';
import { KIB } from '../base/limits.js';
import {
  DATAGRAM_FORMAT,
  decodeMarked,
  encodeMarked,
  HEADER_BYTES,
  Kind,
  MAGIC,
  writeHeader,
} from './datagram.js';

export const PART_HEADER_BYTES = HEADER_BYTES + 16;
/** A stripe is 46 parts of this size, each of which fits an Ethernet frame with IPv6. */
export const PART_BYTES = 1425;
export const STREAM_MTU = 1500;
const POSITION_STEP = 64 * KIB;

export const beaconCodec = c.struct({
  member: c.uintUpTo(0xffff_ffff),
  /**
   * The position in the file at which the viewer needs bytes next. Left out if it is not ready for any, or is leaving.
   */
  need: c.optional(c.uint),
  /** The bytes a second that the viewer gets from the nodes, or 0 if it does not know yet. */
  rate: c.uint,
  /**
   * Set by a viewer that multicasts what it fetches. Where two senders meet, the one with the higher term continues.
   */
  sender: c.optional(c.struct({ term: c.uint, next: c.uint, isBusy: c.bool })),
});
export type Beacon = c.Infer<typeof beaconCodec>;

export interface PartHeader {
  member: number;
  pack: number;
  stripe: number;
  position: number;
}
export interface StripePart extends PartHeader {
  part: number;
  /** Numbers all parts of one sender, so that viewers notice losses. */
  count: number;
  bytes: Buffer;
}

export function encodeBeacon(beacon: Beacon, key: Buffer): Buffer {
  return encodeMarked(Kind.beacon, c.encode(beaconCodec, beacon), key);
}

/** Parts `first` up to `end` of a stripe, as datagrams end to end. */
export function encodeParts(
  header: PartHeader,
  stripe: Buffer,
  first: number,
  end: number,
  count: number,
): Buffer {
  const content = stripe.subarray(first * PART_BYTES, end * PART_BYTES);
  const parts = Math.ceil(content.length / PART_BYTES);
  const batch = Buffer.allocUnsafe(content.length + parts * PART_HEADER_BYTES);
  for (let part = 0, at = 0; part < parts; part++) {
    const bytes = content.copy(
      batch,
      at + PART_HEADER_BYTES,
      part * PART_BYTES,
      Math.min(content.length, (part + 1) * PART_BYTES),
    );
    writeHeader(batch, at, Kind.stripePart, PART_HEADER_BYTES + bytes);
    batch.writeUInt32LE(header.member, at + 5);
    batch.writeUInt32LE(header.pack, at + 9);
    batch[at + 13] = header.stripe;
    batch[at + 14] = first + part;
    batch.writeUInt32LE(Math.floor(header.position / POSITION_STEP), at + 15);
    batch.writeUInt16LE((count + part) & 0xffff, at + 19);
    at += PART_HEADER_BYTES + bytes;
  }
  return batch;
}

interface StreamListener {
  onBeacon(beacon: Beacon): void;
  onPart(part: StripePart): void;
}

/** Passes beacons and parts to the listener. Ignores other datagrams, and those that the viewer `own` has sent. */
export function decodeStream(
  datagrams: Buffer,
  key: Buffer,
  own: number,
  listener: StreamListener,
): void {
  for (
    let at = 0;
    at + HEADER_BYTES <= datagrams.length &&
    datagrams[at] === MAGIC &&
    datagrams[at + 1] === DATAGRAM_FORMAT;
  ) {
    const kind = datagrams[at + 2];
    const end = at + datagrams.readUInt16LE(at + 3);
    if (end <= at + PART_HEADER_BYTES || end > datagrams.length) return;
    if (kind === Kind.stripePart) {
      const member = datagrams.readUInt32LE(at + 5);
      if (member === own) return;
      listener.onPart({
        member,
        pack: datagrams.readUInt32LE(at + 9),
        stripe: datagrams.readUInt8(at + 13),
        part: datagrams.readUInt8(at + 14),
        position: datagrams.readUInt32LE(at + 15) * POSITION_STEP,
        count: datagrams.readUInt16LE(at + 19),
        bytes: datagrams.subarray(at + PART_HEADER_BYTES, end),
      });
    } else if (kind === Kind.beacon) {
      const beacon = decodeMarked(beaconCodec, datagrams.subarray(at, end), key);
      if (beacon && beacon.member !== own) listener.onBeacon(beacon);
    }
    at = end;
  }
}
