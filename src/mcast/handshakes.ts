/**
 * Sets up channels by Noise IK handshakes, as the caller (`dial`) and as the one called (`onDial`). The endpoint owns
 * it, and it owns the handshakes that are not finished.
 *
 * Invariant: an answered dial stays unproven, in a bounded table, until its caller sends a datagram under the new keys.
 * So a replayed dial never becomes a connection.
 */
import type { Cancel } from '../base/clock.js';
import * as c from '../base/codec.js';
import { LanStoreError } from '../base/errors.js';
import { describeMismatch, overlap, protocolRange } from '../base/protocol-range.js';
import { RateLimit } from '../base/rate-limit.js';
import { evictOldest } from '../base/iteration.js';
import { Handshake } from '../security/channel-keys.js';
import { readCertificate } from '../security/credentials.js';
import { KEY_BYTES } from '../security/keys.js';
import { type Address, formatAddress } from './address.js';
import type { ChannelParams } from './channel/channel.js';
import { encodeNotice, type NoticeOf } from './datagram.js';
import type { EndpointParts } from './endpoint-parts.js';

/** The pauses between the tries of one dial, 2.2 s in all. */
const RETRY_MS = [20, 30, 50, 100, 200, 200, 200, 200, 200, 200, 200, 200, 200, 200];
/** Answered dials whose callers have not yet shown that they are live and not a replay. */
const MAX_UNPROVEN = 512;
/** The first estimate of the round trip at the called end, which has measured none. */
const ASSUMED_RTT_MS = 2;
/** The rate of dials that is accepted from one host. A handshake takes most of a millisecond of processor time. */
const DIALS_PER_SECOND = 100;
const DIAL_BURST = 500;

/** What each end says inside its handshake message. */
export const greetingCodec = c.struct({
  channel: c.uintUpTo(0xffff_ffff),
  mtu: c.uintUpTo(0xffff),
  certificate: c.optional(c.bytes),
  /** The certificate authority that this end trusts. */
  authority: c.fixed(KEY_BYTES),
  /** Set in the answer if the caller was not recognised as enrolled. */
  isCertificateRejected: c.optional(c.bool),
  protocol: protocolRange,
});

interface HandshakeParts extends EndpointParts {
  isChannelIdUsed(id: number): boolean;
}

interface PendingDial {
  key: Buffer;
  /** Whether this is the second try, with a certificate from the authority that the other end named. */
  isRepeat: boolean;
  handshake: Handshake;
  sentAtMs: number;
  cancelRetry?: Cancel;
  onEnd: (outcome: ChannelParams | LanStoreError) => void;
}

interface PeerGreeting extends c.Infer<typeof greetingCodec> {
  params: Pick<ChannelParams, 'peer' | 'remoteId' | 'mtu'>;
}

export class Handshakes {
  readonly #dials = new Map<number, PendingDial>();
  /** Answered dials by our channel id. `dial` is kept to recognise a repeat, which gets the same answer. */
  readonly #unproven = new Map<number, { params: ChannelParams; dial: Buffer; answer: Buffer }>();

  readonly #rate: RateLimit;

  constructor(private readonly parts: HandshakeParts) {
    this.#rate = new RateLimit(parts.clock, DIALS_PER_SECOND, DIAL_BURST);
  }

  /** Calls the node with this key at its likeliest address, and then at all of them. */
  dial(key: Buffer, onEnd: PendingDial['onEnd'], authority?: Buffer): void {
    const { clock, random, network, book, credentials } = this.parts;
    const caller = this.#newChannelId();
    const handshake = new Handshake(credentials.keyPair, random, key);
    const noise = handshake.write(this.#greeting(caller, authority ?? credentials.trust.authority));
    if (!noise) return onEnd(new LanStoreError('unreachable', 'A node has a key that is no key.'));
    const datagram = encodeNotice({ kind: 'dial', caller, noise }, credentials.trust.discovery);
    const dial: PendingDial = {
      key,
      isRepeat: authority !== undefined,
      handshake,
      sentAtMs: 0,
      onEnd,
    };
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
    const rttMs = this.parts.clock.nowMs() - dial.sentAtMs;
    const theirs = this.#readGreeting(dial.handshake, noise);
    if (!theirs) {
      this.#endDial(
        caller,
        new LanStoreError('unreachable', `${formatAddress(from)} is not a node of this cluster.`),
      );
      return false;
    }
    const { params, authority, isCertificateRejected } = theirs;
    if (!overlap(this.parts.protocol, params.peer.protocol)) {
      // Anyone can claim a range, so only a member's is a reason to give up.
      const code = params.peer.enrolment?.role === 'member' ? 'incompatible' : 'unreachable';
      const who = `The node at ${formatAddress(from)}`;
      const why = describeMismatch(this.parts.protocol, who, params.peer.protocol);
      this.#endDial(caller, new LanStoreError(code, why));
    } else if (
      isCertificateRejected &&
      !dial.isRepeat &&
      this.parts.credentials.certificateFrom?.(authority)
    ) {
      this.#dials.delete(caller);
      dial.cancelRetry?.();
      this.dial(dial.key, dial.onEnd, authority);
    } else
      this.#endDial(caller, {
        ...params,
        keys: dial.handshake.keys(),
        address: from,
        localId: caller,
        rttMs,
        isInitiator: true,
      });
    return true;
  }

  onDial({ caller, noise }: NoticeOf<'dial'>, from: Address, mark: Buffer): boolean {
    const { random, network, credentials } = this.parts;
    for (const { dial, answer } of this.#unproven.values()) {
      if (!dial.equals(noise)) continue;
      network.send(answer, from);
      return true;
    }
    if (!this.#rate.take(from.host)) return false;
    const localId = this.#newChannelId();
    const handshake = new Handshake(credentials.keyPair, random);
    const theirs = this.#readGreeting(handshake, noise);
    if (!theirs) return false;
    const reply = handshake.write(
      this.#greeting(localId, theirs.authority, !theirs.params.peer.enrolment),
    );
    if (!reply) return false;
    const answer = encodeNotice({ kind: 'answer', caller, noise: reply }, mark);
    // If the protocol ranges do not overlap, the caller gets no channel, and the answer tells it why.
    if (overlap(this.parts.protocol, theirs.params.peer.protocol)) {
      const params = {
        ...theirs.params,
        keys: handshake.keys(),
        address: from,
        localId,
        rttMs: ASSUMED_RTT_MS,
        isInitiator: false,
      };
      this.#unproven.set(localId, { params, dial: Buffer.from(noise), answer });
      evictOldest(this.#unproven, MAX_UNPROVEN);
    }
    network.send(answer, from);
    return true;
  }

  unproven(localId: number): ChannelParams | undefined {
    return this.#unproven.get(localId)?.params;
  }

  markProven(localId: number): void {
    this.#unproven.delete(localId);
  }

  close(): void {
    const closed = new LanStoreError('aborted', 'The connection to the cluster was closed.');
    for (const caller of this.#dials.keys()) this.#endDial(caller, closed);
  }

  #endDial(caller: number, outcome: ChannelParams | LanStoreError): void {
    const dial = this.#dials.get(caller);
    this.#dials.delete(caller);
    dial?.cancelRetry?.();
    dial?.onEnd(outcome);
  }

  #greeting(channel: number, theirAuthority: Buffer, isCertificateRejected?: boolean): Buffer {
    const { network, credentials } = this.parts;
    return c.encode(greetingCodec, {
      channel,
      mtu: network.mtu,
      certificate: credentials.certificateFrom?.(theirAuthority) ?? credentials.certificate,
      authority: credentials.trust.authority,
      isCertificateRejected,
      protocol: this.parts.protocol,
    });
  }

  /** Undefined for a message that is forged, or that shows a certificate that is not its own. */
  #readGreeting(handshake: Handshake, noise: Buffer): PeerGreeting | undefined {
    const { network, credentials } = this.parts;
    const payload = handshake.read(noise);
    const greeting = payload && c.tryDecode(greetingCodec, payload);
    if (!greeting) return undefined;
    const { certificate, channel, mtu, protocol } = greeting;
    const key = Buffer.from(handshake.remoteKey);
    const shown = certificate && readCertificate(certificate, key);
    if (certificate && !shown) return undefined;
    const peer = {
      key,
      certificate: shown,
      enrolment: credentials.trust.recognise(shown),
      protocol,
    };
    return { ...greeting, params: { peer, remoteId: channel, mtu: Math.min(network.mtu, mtu) } };
  }

  #newChannelId(): number {
    // At most a few thousand of the 2^32 ids are in use.
    for (;;) {
      const id = this.parts.random.bytes(4).readUInt32LE();
      if (!this.#dials.has(id) && !this.#unproven.has(id) && !this.parts.isChannelIdUsed(id))
        return id;
    }
  }
}
