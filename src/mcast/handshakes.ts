import type { Cancel, Clock } from '../base/clock.js';
import * as c from '../base/codec.js';
import { LanStoreError } from '../base/errors.js';
import type { Random } from '../base/random.js';
import { Handshake } from '../security/channel-keys.js';
import { certificates } from '../security/credentials.js';
import type { ClusterKeys, KeyPair } from '../security/keys.js';
import { type Address, formatAddress } from './address.js';
import type { AddressBook } from './address-book.js';
import type { ChannelTerms, Peer } from './channel.js';
import { encodeNotice, type Notice } from './datagram.js';
import type { Network } from './network.js';

/** The pauses between the tries of one dial, 2.2 s in all. */
const RETRY_MS = [20, 30, 50, 100, 200, 200, 200, 200, 200, 200, 200, 200, 200, 200];
/** Answered dials whose callers have not yet shown that they are live and not a replay. */
const MAX_UNPROVEN = 512;
const ASSUMED_RTT_MS = 2;

/** What each end says inside its handshake message. */
export const greetingCodec = c.struct({
  channel: c.uintUpTo(0xffff_ffff),
  mtu: c.uintUpTo(0xffff),
  certificate: c.optional(c.bytes),
});

export interface Credentials {
  cluster: ClusterKeys;
  keyPair: KeyPair;
  /** A guest has none. */
  certificate?: Buffer | undefined;
}

export interface HandshakeHost {
  clock: Clock;
  random: Random;
  network: Network;
  book: AddressBook;
  credentials: Credentials;
  isChannelIdUsed(id: number): boolean;
}

interface Dial {
  handshake: Handshake;
  sentAtMs: number;
  cancelRetry?: Cancel;
  onEnd(outcome: ChannelTerms | LanStoreError): void;
}

type NoticeOf<K extends Notice['kind']> = Extract<Notice, { kind: K }>;

/** Sets up channels, as the caller and as the one called. */
export class Handshakes {
  readonly #dials = new Map<number, Dial>();
  /** By our channel id. `dial` recognises a repeat, which gets the same answer. */
  readonly #unproven = new Map<number, { terms: ChannelTerms; dial: Buffer; answer: Buffer }>();

  constructor(private readonly host: HandshakeHost) {}

  /** Calls the node with this key at its likeliest address, and then at all of them. */
  dial(key: Buffer, onEnd: Dial['onEnd']): void {
    const { clock, random, network, book, credentials } = this.host;
    const caller = this.#newChannelId();
    const handshake = new Handshake(credentials.keyPair, random, key);
    const noise = handshake.write(this.#greeting(caller));
    if (!noise) return onEnd(new LanStoreError('unreachable', 'A node has a key that is no key.'));
    const datagram = encodeNotice({ kind: 'dial', caller, noise }, credentials.cluster.discovery);
    const dial: Dial = { handshake, sentAtMs: 0, onEnd };
    this.#dials.set(caller, dial);

    const attempt = (tries: number): void => {
      const addresses = book.addressesOf(key);
      const pauseMs = RETRY_MS[tries];
      if (pauseMs === undefined) {
        const where = addresses[0] ? formatAddress(addresses[0]) : 'A node with no known address';
        this.#endDial(caller, new LanStoreError('unreachable', `${where} does not answer.`));
        return;
      }
      dial.sentAtMs = clock.nowMs();
      dial.cancelRetry = clock.after(pauseMs, () => attempt(tries + 1));
      for (const address of tries === 0 ? addresses.slice(0, 1) : addresses)
        network.send(datagram, address);
    };
    attempt(0);
  }

  onAnswer({ caller, noise }: NoticeOf<'answer'>, from: Address): boolean {
    const dial = this.#dials.get(caller);
    if (!dial) return true;
    const rttMs = this.host.clock.nowMs() - dial.sentAtMs;
    const greeted = this.#readGreeting(dial.handshake, noise);
    const isNode = greeted?.peer.certificate?.role === 'member';
    this.#endDial(
      caller,
      isNode
        ? { ...greeted, keys: dial.handshake.keys(), address: from, localId: caller, rttMs }
        : new LanStoreError('unreachable', `${formatAddress(from)} is not a node of this cluster.`),
    );
    return isNode;
  }

  onDial({ caller, noise }: NoticeOf<'dial'>, from: Address): boolean {
    const { random, network, credentials } = this.host;
    for (const { dial, answer } of this.#unproven.values()) {
      if (!dial.equals(noise)) continue;
      network.send(answer, from);
      return true;
    }
    const localId = this.#newChannelId();
    const handshake = new Handshake(credentials.keyPair, random);
    const greeted = this.#readGreeting(handshake, noise);
    if (!greeted) return false;
    const reply = handshake.write(this.#greeting(localId));
    if (!reply) return false;
    const answer = encodeNotice(
      { kind: 'answer', caller, noise: reply },
      credentials.cluster.discovery,
    );
    const terms = {
      ...greeted,
      keys: handshake.keys(),
      address: from,
      localId,
      rttMs: ASSUMED_RTT_MS,
    };
    const [oldest] = this.#unproven
      .set(localId, { terms, dial: Buffer.from(noise), answer })
      .keys();
    if (oldest !== undefined && this.#unproven.size > MAX_UNPROVEN) this.#unproven.delete(oldest);
    network.send(answer, from);
    return true;
  }

  unproven(localId: number): ChannelTerms | undefined {
    return this.#unproven.get(localId)?.terms;
  }

  markProven(localId: number): void {
    this.#unproven.delete(localId);
  }

  close(): void {
    const closed = new LanStoreError('aborted', 'The connection to the cluster was closed.');
    for (const caller of this.#dials.keys()) this.#endDial(caller, closed);
  }

  #endDial(caller: number, outcome: ChannelTerms | LanStoreError): void {
    const dial = this.#dials.get(caller);
    this.#dials.delete(caller);
    dial?.cancelRetry?.();
    dial?.onEnd(outcome);
  }

  #greeting(channel: number): Buffer {
    const { network, credentials } = this.host;
    return c.encode(greetingCodec, {
      channel,
      mtu: network.mtu,
      certificate: credentials.certificate,
    });
  }

  /** Undefined for a message that is forged, or that shows a certificate that is not its own. */
  #readGreeting(
    handshake: Handshake,
    noise: Buffer,
  ): Pick<ChannelTerms, 'peer' | 'remoteId' | 'mtu'> | undefined {
    const { network, credentials } = this.host;
    const payload = handshake.read(noise);
    const greeting = payload && c.tryDecode(greetingCodec, payload);
    if (!greeting) return undefined;
    const peer: Peer = { key: Buffer.from(handshake.remoteKey), certificate: undefined };
    if (greeting.certificate) {
      peer.certificate = certificates.check(greeting.certificate, credentials.cluster.authority);
      if (!peer.certificate?.key.equals(peer.key)) return undefined;
    }
    return { peer, remoteId: greeting.channel, mtu: Math.min(network.mtu, greeting.mtu) };
  }

  #newChannelId(): number {
    // At most a few thousand of the 2^32 ids are in use.
    for (;;) {
      const id = this.host.random.bytes(4).readUInt32LE();
      if (!this.#dials.has(id) && !this.#unproven.has(id) && !this.host.isChannelIdUsed(id))
        return id;
    }
  }
}
