/**
 * Encrypted messages to the multicast groups, which carry the log to its listeners. The endpoint owns it. A message is
 * cut into parts of one datagram each, and nothing is acknowledged or resent.
 *
 * Invariant: a message is delivered whole or not at all. It may be lost or replayed. Only one message is reassembled at
 * a time, so a newer message, or another sender's, drops an incomplete one.
 */
import type { Cancel } from '../base/clock.js';
import { derive } from '../base/hash.js';
import { MIB } from '../base/limits.js';
import { TAG_BYTES } from '../security/aead.js';
import { DirectionKeys } from '../security/channel-keys.js';
import { HEADER_BYTES, Kind, SMALL_DATAGRAM_BYTES, writeHeader } from './datagram.js';
import type { EndpointParts } from './endpoint-parts.js';

/** The length of a sender's random id, from which its keys are derived. */
const STREAM_BYTES = 16;
const COUNTER_AT = HEADER_BYTES + STREAM_BYTES;
const SEALED_AT = COUNTER_AT + 6;
const CONTENT_AT = SEALED_AT + 4;
const PART_BYTES = SMALL_DATAGRAM_BYTES - CONTENT_AT - TAG_BYTES;
/** A message that does not fit into this queue is dropped, and its listeners get the entries by unicast. */
const MAX_WAITING_PARTS = (8 * MIB) / PART_BYTES;
/**
 * Multicast has no flow control, so a message leaves in bursts: 8 datagrams of 1,232 bytes every 2 ms. That is a peak
 * of 4.9 MB/s for each IP family, and 9.9 MB/s for both, which a 100 Mbit/s port can take. The sustained rate is about
 * 2 MB/s for each family, since the leader broadcasts at most 512 KiB, or one larger entry, every 250 ms.
 */
const BURST_PARTS = 8;
const BURST_PAUSE_MS = 2;

interface BroadcastSubscriber {
  /** The key that all senders and listeners share. Undefined while this node does not know it yet. */
  key(): Buffer | undefined;
  onMessage(message: Buffer): void;
}

/** One process's broadcasts under one shared key. */
interface Sender {
  key: Buffer;
  stream: Buffer;
  keys: DirectionKeys;
}

export class Broadcaster {
  subscriber: BroadcastSubscriber | undefined;
  #own: Sender | undefined;
  #counter = 0;
  readonly #waiting: Buffer[] = [];
  #cancelPause: Cancel | undefined;
  /** The last sender that was heard, and its latest message, known by the counter of its first part. */
  #heard: (Sender & { first: number; parts: Map<number, Buffer> | undefined }) | undefined;

  constructor(private readonly endpoint: EndpointParts) {}

  send(message: Buffer): void {
    const key = this.subscriber?.key();
    const count = Math.ceil(message.length / PART_BYTES);
    if (!key || this.#waiting.length + count > MAX_WAITING_PARTS) return;
    // Each process derives keys of its own from a random id, so a counter that starts at 0 repeats no nonce.
    if (!this.#own?.key.equals(key))
      this.#own = senderOf(key, this.endpoint.random.bytes(STREAM_BYTES));
    const { stream, keys } = this.#own;
    for (let index = 0; index < count; index++) {
      const part = message.subarray(index * PART_BYTES, (index + 1) * PART_BYTES);
      const datagram = Buffer.alloc(CONTENT_AT + part.length + TAG_BYTES);
      writeHeader(datagram, 0, Kind.broadcast, datagram.length);
      datagram.set(stream, HEADER_BYTES);
      datagram.writeUIntLE(this.#counter, COUNTER_AT, 6);
      datagram.writeUInt16LE(count, datagram.writeUInt16LE(index, SEALED_AT));
      datagram.set(part, CONTENT_AT);
      keys.sealDatagram(datagram, SEALED_AT, this.#counter++);
      this.#waiting.push(datagram);
    }
    if (!this.#cancelPause) this.#sendBurst();
  }

  /** Returns false for a datagram that is too short, or was not sealed under the shared key. */
  onDatagram(datagram: Buffer): boolean {
    const key = this.subscriber?.key();
    if (datagram.length < CONTENT_AT + TAG_BYTES) return false;
    const stream = datagram.subarray(HEADER_BYTES, COUNTER_AT);
    if (!key || this.#own?.stream.equals(stream)) return true;
    const sender =
      this.#heard?.stream.equals(stream) && this.#heard.key.equals(key)
        ? this.#heard
        : { ...senderOf(key, stream), first: -1, parts: undefined };
    const counter = datagram.readUIntLE(COUNTER_AT, 6);
    const plain = sender.keys.openDatagram(datagram, SEALED_AT, counter);
    if (!plain) return false;
    this.#heard = sender;
    const index = plain.readUInt16LE(0);
    const count = plain.readUInt16LE(2);
    if (counter - index > sender.first) {
      sender.first = counter - index;
      sender.parts = new Map();
    }
    const { parts } = sender;
    if (
      !parts ||
      counter - index < sender.first ||
      parts.set(index, plain.subarray(4)).size < count
    )
      return true;
    sender.parts = undefined;
    this.subscriber?.onMessage(
      Buffer.concat([...parts].sort(([a], [b]) => a - b).map(([, part]) => part)),
    );
    return true;
  }

  close(): void {
    this.#cancelPause?.();
  }

  #sendBurst(): void {
    const burst = this.#waiting.splice(0, BURST_PARTS);
    for (const datagram of burst) this.endpoint.network.multicast(datagram);
    this.#cancelPause =
      this.#waiting.length > 0
        ? this.endpoint.clock.after(BURST_PAUSE_MS, () => this.#sendBurst())
        : undefined;
  }
}

function senderOf(key: Buffer, stream: Buffer): Sender {
  return { key, stream, keys: new DirectionKeys(derive('broadcast stream', key, stream)) };
}
