/**
 * Sends probes to nodes and gathers their echoes. It also notes whose datagrams it overhears, which is all that it can
 * do without the cluster's discovery key.
 *
 * One run of the doctor owns one `Prober`. Each test has a nonce of its own and gets only the echoes of that nonce, so
 * tests can run at once. All that it records from the network is bounded.
 */
import { throwIfAborted } from '../base/abort.js';
import { sleep, systemClock } from '../base/clock.js';
import { systemRandom } from '../base/random.js';
import { type Address, isV6 } from '../mcast/address.js';
import {
  DATAGRAM_FORMAT,
  decodeNotice,
  encodeNotice,
  HEADER_BYTES,
  MAGIC,
  type Notice,
} from '../mcast/datagram.js';
import type { UdpNetwork } from '../mcast/sockets/udp-network.js';

/** A path counts as blocked only if this many probes in a row are lost. */
const TRIES = 8;
const TRY_MS = 200;
const POLL_MS = 10;
const MAX_ECHOES = 8192;
const MAX_SENDERS = 1024;

export type Echo = Extract<Notice, { kind: 'echo' }> & {
  from: Address;
  /** How far the node's clock is ahead of this machine's. */
  aheadMs: number;
};

interface ProbeTest {
  /** Asks for the echo by multicast. */
  toGroup?: boolean;
  bytes?: number;
  /** Sends the probe. It is called once for each try, with the echoes so far. */
  send(probe: Buffer, echoes: Echo[]): void;
  isDone(echoes: Echo[]): boolean;
}

export class Prober {
  /** The hosts that LanStore's datagrams have come from, of any cluster. */
  readonly senders = new Set<string>();
  /** The hosts whose datagrams are of a later format than this release reads. */
  readonly newerSenders = new Set<string>();
  /** The source addresses of this cluster's hellos and of the echoes to `probeGroup`, by the node's key in hex. */
  readonly hellos = new Map<string, Address>();
  readonly #open = new Map<string, Echo[]>();
  #groupNonce: Buffer | undefined;

  constructor(
    readonly network: UdpNetwork,
    private readonly discoveryKey: Buffer | undefined,
    readonly signal: AbortSignal,
  ) {
    network.listen(
      (datagrams, from) => {
        this.#receive(datagrams, from);
        return undefined;
      },
      () => undefined,
    );
  }

  /** The interface that remedies name. */
  get interfaceName(): string {
    return this.network.interfaceNames[0] ?? 'INTERFACE';
  }

  /**
   * Asks all nodes to echo by multicast, since a stateful firewall drops unicast from a host that was not addressed.
   */
  probeGroup(): void {
    if (!this.discoveryKey) return;
    const nonce = (this.#groupNonce ??= systemRandom.bytes(8));
    this.network.multicast(
      encodeNotice({ kind: 'probe', nonce, toGroup: true }, this.discoveryKey),
    );
  }

  /** Repeats the test's probe until the test is done or the tries are used up. Returns the echoes. */
  async run(test: ProbeTest): Promise<Echo[]> {
    if (!this.discoveryKey) return [];
    const nonce = systemRandom.bytes(8);
    const echoes: Echo[] = [];
    const notice: Notice = { kind: 'probe', nonce, toGroup: test.toGroup ?? false };
    const probe = encodeNotice(notice, this.discoveryKey, test.bytes);
    this.#open.set(nonce.toString('hex'), echoes);
    for (let tries = 0; tries < TRIES && !test.isDone(echoes); tries++) {
      test.send(probe, echoes);
      await this.waitFor(() => test.isDone(echoes), TRY_MS);
    }
    this.#open.delete(nonce.toString('hex'));
    return echoes;
  }

  /** The timeout is counted in polls, not by the clock, so that a stall of this process is not blamed on a node. */
  async waitFor(holds: () => boolean, timeoutMs: number): Promise<void> {
    throwIfAborted(this.signal);
    for (let polls = 0; polls < timeoutMs / POLL_MS && !holds(); polls++)
      await sleep(systemClock, POLL_MS, this.signal);
  }

  #receive(datagrams: Buffer, from: Address): void {
    for (let at = 0; datagrams[at] === MAGIC && at + HEADER_BYTES <= datagrams.length;) {
      const isNewer = datagrams.readUInt8(at + 1) > DATAGRAM_FORMAT;
      const senders = isNewer ? this.newerSenders : this.senders;
      if (senders.size < MAX_SENDERS) senders.add(from.host);
      const end = at + datagrams.readUInt16LE(at + 3);
      if (isNewer || end <= at || !this.discoveryKey) return;
      this.#onNotice(decodeNotice(datagrams.subarray(at, end), this.discoveryKey), from);
      at = end;
    }
  }

  /** Prefers a node's IPv4 address, as the address book does. */
  #noteHello(key: Buffer, from: Address): void {
    const name = key.toString('hex');
    if (this.hellos.size < MAX_SENDERS && !(this.hellos.has(name) && isV6(from.host)))
      this.hellos.set(name, from);
  }

  #onNotice(notice: Notice | undefined, from: Address): void {
    if (notice?.kind === 'hello') this.#noteHello(notice.key, from);
    if (notice?.kind !== 'echo') return;
    if (this.#groupNonce?.equals(notice.nonce)) this.#noteHello(notice.key, from);
    const echoes = this.#open.get(notice.nonce.toString('hex'));
    if (echoes && echoes.length < MAX_ECHOES)
      echoes.push({ ...notice, from, aheadMs: notice.wallMs - systemClock.wallMs() });
  }
}
