/**
 * The Noise IK handshake, and the keys that it gives each end of a channel. Each direction has one key for control
 * datagrams and one for large messages. The channel supplies the nonces, and never uses a counter or a message id
 * twice.
 */
import { createCipheriv, createDecipheriv } from 'node:crypto';
import { derive } from '../base/hash.js';
import type { Random } from '../base/random.js';
import { addons } from '../base/system/addons.js';
import { nonceFor, openInto, sealInto, TAG_BYTES } from './aead.js';
import { channelKeyPair, KEY_BYTES, type KeyPair } from './keys.js';

interface Noise {
  e: KeyPair;
  rs: Buffer;
  tx: Buffer;
  rx: Buffer;
  initialise(prologue: Buffer, responderKey?: Buffer): void;
  send(payload: Buffer): Buffer;
  recv(message: Buffer): Buffer;
}

type NoiseClass = new (pattern: 'IK', initiator: boolean, keys: KeyPair) => Noise;

const PROLOGUE = Buffer.from('lanstore 1 channel');

/** The keys for one direction of a channel. */
export class DirectionKeys {
  readonly #datagramKey: Buffer;
  readonly #messageKey: Buffer;

  constructor(noiseKey: Buffer) {
    this.#datagramKey = derive('datagram key', noiseKey);
    this.#messageKey = derive('message key', noiseKey);
  }

  /** Encrypts a control datagram in place after its header, which is only authenticated. */
  sealDatagram(datagram: Buffer, headerBytes: number, counter: number): void {
    const box = datagram.subarray(headerBytes);
    const plain = box.subarray(0, box.length - TAG_BYTES);
    sealInto(box, plain, this.#datagramKey, counter, datagram.subarray(0, headerBytes));
  }

  openDatagram(datagram: Buffer, headerBytes: number, counter: number): Buffer | undefined {
    const box = datagram.subarray(headerBytes);
    const plain = box.subarray(0, box.length - TAG_BYTES);
    return openInto(plain, box, this.#datagramKey, counter, datagram.subarray(0, headerBytes))
      ? plain
      : undefined;
  }

  /** AES-256-GCM: the head is encrypted, and the body, being ciphertext, only authenticated. */
  sealMessage(id: number, head: Buffer, body: Buffer): { head: Buffer; tag: Buffer } {
    const cipher = createCipheriv('aes-256-gcm', this.#messageKey, nonceFor(id)).setAAD(body);
    const sealed = cipher.update(head);
    cipher.final();
    return { head: sealed, tag: cipher.getAuthTag() };
  }

  openMessage(id: number, head: Buffer, body: Buffer, tag: Buffer): Buffer | undefined {
    const decipher = createDecipheriv('aes-256-gcm', this.#messageKey, nonceFor(id));
    const plain = decipher.setAuthTag(tag).setAAD(body).update(head);
    try {
      decipher.final();
      return plain;
    } catch {
      return undefined;
    }
  }
}

export interface ChannelKeys {
  send: DirectionKeys;
  receive: DirectionKeys;
}

export class Handshake {
  readonly #noise: Noise;

  /** With `responderKey` this end is the initiator, and without it the responder. */
  constructor(own: KeyPair, random: Random, responderKey?: Buffer) {
    this.#noise = new (addons.noise() as NoiseClass)('IK', responderKey !== undefined, own);
    this.#noise.e = channelKeyPair(random.bytes(KEY_BYTES));
    this.#noise.initialise(PROLOGUE, responderKey);
  }

  /** Undefined if the other end's key is not a usable point of the curve. */
  write(payload: Buffer): Buffer | undefined {
    try {
      return this.#noise.send(payload);
    } catch {
      return undefined;
    }
  }

  /** The payload, or undefined for a message that is not authentic. The handshake cannot be used after that. */
  read(message: Buffer): Buffer | undefined {
    try {
      // The library wipes parts of what it reads, so it gets a copy.
      return this.#noise.recv(Buffer.from(message));
    } catch {
      return undefined;
    }
  }

  get remoteKey(): Buffer {
    return this.#noise.rs;
  }

  keys(): ChannelKeys {
    return { send: new DirectionKeys(this.#noise.tx), receive: new DirectionKeys(this.#noise.rx) };
  }
}
