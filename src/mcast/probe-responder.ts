/**
 * Answers the probes of `lanstore doctor`. It needs no channel, so it works where handshakes do not. Its only state is
 * its rate limits, and it drops the probes beyond them.
 */
import { RateLimit } from '../base/rate-limit.js';
import { VERSION } from '../base/system/version.js';
import type { Address } from './address.js';
import { encodeNotice, type Notice, type NoticeOf } from './datagram.js';
import type { EndpointParts } from './endpoint-parts.js';

/** The rate of echoes for one host. */
const ECHOES_PER_SECOND = 100;
const ECHO_BURST = 400;
/** The rate of multicast echoes for all hosts together. It is low because every node receives them. */
const GROUP_ECHOES_PER_SECOND = 10;
const GROUP_ECHO_BURST = 50;
/** The UDP payload of a full Ethernet frame with IPv4. */
const MAX_ECHO_BYTES = 1472;

export class ProbeResponder {
  readonly #byHost: RateLimit;
  readonly #toGroup: RateLimit;

  constructor(private readonly parts: EndpointParts) {
    this.#byHost = new RateLimit(parts.clock, ECHOES_PER_SECOND, ECHO_BURST);
    this.#toGroup = new RateLimit(parts.clock, GROUP_ECHOES_PER_SECOND, GROUP_ECHO_BURST);
  }

  /** An echo by unicast is as long as its probe, so that a size is tested both ways. */
  onProbe({ nonce, toGroup }: NoticeOf<'probe'>, bytes: number, from: Address): void {
    const { clock, network, credentials, protocol } = this.parts;
    if (!this.#byHost.take(from.host) || (toGroup && !this.#toGroup.take(''))) return;
    const echo: Notice = {
      kind: 'echo',
      nonce,
      key: credentials.keyPair.publicKey,
      wallMs: Math.max(0, Math.round(clock.wallMs())),
      mtu: network.mtu,
      version: VERSION.slice(0, 32),
      protocol,
    };
    const { discovery } = credentials.trust;
    if (toGroup) network.multicast(encodeNotice(echo, discovery));
    else network.send(encodeNotice(echo, discovery, Math.min(bytes, MAX_ECHO_BYTES)), from);
  }
}
