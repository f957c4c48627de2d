/**
 * The entry to the UDP protocol: one for each node or client session. It owns the network and all connections, and
 * hands each incoming datagram to its channel, or to the handshakes, discovery, broadcasts or probes.
 *
 * Invariant: a connection exists only once its peer has proved its key with a fresh message, and it is closed when the
 * trust list changes the peer's role. Connections are bounded: at a limit, the one that has been silent longest is
 * closed.
 */
import type { BufferPool } from '../base/buffer-pool.js';
import { type Cancel, every } from '../base/clock.js';
import { deferred, unwatched } from '../base/deferred.js';
import { LanStoreError } from '../base/errors.js';
import { MIB } from '../base/limits.js';
import { PROTOCOL, type ProtocolRange } from '../base/protocol-range.js';
import { MINUTE_MS } from '../base/values/units.js';
import { TAG_BYTES } from '../security/aead.js';
import { AddressBook } from './address-book.js';
import { type Address, formatAddress } from './address.js';
import { Broadcaster } from './broadcaster.js';
import type { ChannelParts, ChannelParams } from './channel/channel.js';
import { Connection, type Service } from './connection.js';
import {
  CHANNEL_HEADER_BYTES,
  channelDatagram,
  CONTROL_HEADER_BYTES,
  DATAGRAM_FORMAT,
  decodeNotice,
  HEADER_BYTES,
  Kind,
  MAGIC,
  PIECE_HEADER_BYTES,
} from './datagram.js';
import { Discovery } from './discovery.js';
import { Handshakes } from './handshakes.js';
import { ReceiveBudget } from './channel/receive-budget.js';
import type { Network, DatagramReceiver } from './network.js';
import type { BandwidthLimiter } from './channel/bandwidth-limiter.js';
import { ProbeResponder } from './probe-responder.js';
import { Scheduler } from './channel/scheduler.js';
import { StallMonitor } from './channel/stall-monitor.js';
import type { EndpointParts } from './endpoint-parts.js';

const MAX_CONNECTIONS = 4096;
/** Guests and single parties get only a share of the connections, so that none can crowd out the others. */
const MAX_GUESTS = 256;
const MAX_PER_PARTY = 512;
/** A connection with no work is closed after this much silence. The sweep may take half as long again to notice. */
const IDLE_MS = 2 * MINUTE_MS;

interface EndpointOptions extends Omit<EndpointParts, 'book' | 'protocol'> {
  protocol?: ProtocolRange | undefined;
  /** Memory for bulk data that is arriving or being handled. */
  bulkBytes?: number;
  /** Limits how fast bulk data arrives. */
  bulkLimiter?: BandwidthLimiter;
  /** The pool for incoming messages. By default the endpoint has its own. */
  pool?: BufferPool | undefined;
  onNetworkChange?: () => void;
}

const NO_SERVICE: Service = {
  onRequest: () => Promise.reject(new LanStoreError('denied', 'A client takes no calls.')),
  onTell: () => undefined,
};

export class Endpoint {
  readonly network: Network;
  readonly protocol: ProtocolRange;
  readonly book = new AddressBook();
  readonly discovery: Discovery;
  readonly broadcasts: Broadcaster;
  /**
   * Counts of ignored datagrams. `foreign` ones are from other software or another cluster, or are damaged, forged or
   * replayed. `newerFormat` ones are from a later release.
   */
  readonly ignored = { foreign: 0, newerFormat: 0 };
  /** The bytes of all received datagrams, including those of shared streams. */
  receivedBytes = 0;
  /** The part of `receivedBytes` that came from shared streams, which count it themselves. */
  streamBytes = 0;
  /** A second discovery key under which this node answers queries and dials, for Kerberos users, who have no invite. */
  guestDiscoveryKey: Buffer | undefined;
  /**
   * The error of the last dial to a member that shares no protocol level with us. The next successful dial clears it.
   */
  mismatch: LanStoreError | undefined;
  readonly #channelParts: ChannelParts;
  readonly #handshakes: Handshakes;
  readonly #probeResponder: ProbeResponder;
  readonly #byId = new Map<number, Connection>();
  readonly #guests = new Set<Connection>();
  /** The latest connection with each node, by key. */
  readonly #toNodes = new Map<string, Connection>();
  readonly #dialling = new Map<string, Promise<Connection>>();
  readonly #stopSweeping: Cancel;
  #service = NO_SERVICE;
  #isClosed = false;

  constructor(private readonly options: EndpointOptions) {
    const { clock, network, bulkBytes = 64 * MIB } = options;
    this.network = network;
    this.protocol = options.protocol ?? PROTOCOL;
    this.#channelParts = {
      clock,
      network,
      scheduler: new Scheduler(clock),
      budget: new ReceiveBudget(
        network.receiveBufferBytes,
        bulkBytes,
        options.bulkLimiter,
        options.pool,
      ),
      stalls: new StallMonitor(clock),
      onAltered: () => this.ignored.foreign++,
    };
    const parts = { ...options, book: this.book, protocol: this.protocol };
    this.discovery = new Discovery(parts);
    this.broadcasts = new Broadcaster(parts);
    this.#probeResponder = new ProbeResponder(parts);
    this.#handshakes = new Handshakes({ ...parts, isChannelIdUsed: (id) => this.#byId.has(id) });
    options.credentials.trust.watchers.add(() => this.#closeReclassified());
    this.#stopSweeping = every(clock, IDLE_MS / 2, () => this.#closeIdle());
    network.listen(
      (datagrams, from) => this.#receive(datagrams, from),
      () => options.onNetworkChange?.(),
    );
  }

  get key(): Buffer {
    return this.options.credentials.keyPair.publicKey;
  }

  /** Makes this a node: it answers queries, dials and calls. */
  serve(service: Service, termAsLeader: () => number | undefined): void {
    this.#service = service;
    this.discovery.termAsLeader = termAsLeader;
  }

  connectionTo(key: Buffer): Connection | undefined {
    return this.#toNodes.get(key.toString('hex'));
  }

  /** All connections with a key. There are several after the peer has restarted, or if two machines have the key. */
  connectionsWith(key: Buffer): Connection[] {
    return [...this.#byId.values()].filter(({ peer }) => peer.key.equals(key));
  }

  /** The connection with a node, made if there is none. Fails with `unreachable` in about 2 s. */
  connect(key: Buffer): Promise<Connection> {
    if (this.#isClosed)
      return Promise.reject(
        new LanStoreError('aborted', 'The connection to the cluster is closed.'),
      );
    const name = key.toString('hex');
    const known = this.#toNodes.get(name) ?? this.#dialling.get(name);
    if (known) return Promise.resolve(known);
    const { promise, resolve, reject } = deferred<Connection>();
    this.#dialling.set(name, unwatched(promise));
    this.#handshakes.dial(key, (outcome) => {
      this.#dialling.delete(name);
      if (outcome instanceof LanStoreError) {
        if (outcome.code === 'incompatible') this.mismatch = outcome;
        return reject(outcome);
      }
      this.mismatch = undefined;
      resolve(this.#adopt(outcome));
    });
    return promise;
  }

  /**
   * Connects, and checks that the peer is a member. A hello does not prove that: anyone who was ever invited can send
   * one.
   */
  async connectMember(key: Buffer): Promise<Connection> {
    const connection = await this.connect(key);
    if (connection.peer.enrolment?.role === 'member') return connection;
    // The peer may be a member that one of the two trust lists lacks so far, and a later handshake may recognise it.
    if (!connection.peer.enrolment && !connection.channel.isBusy) connection.channel.close();
    throw new LanStoreError(
      'unreachable',
      `${formatAddress(connection.channel.address)} is not a member of this cluster.`,
    );
  }

  async close(): Promise<void> {
    this.#isClosed = true;
    this.#stopSweeping();
    this.#handshakes.close();
    this.broadcasts.close();
    for (const { channel } of this.#byId.values()) channel.close();
    this.#channelParts.scheduler.close();
    this.#channelParts.stalls.close();
    await this.network.close();
  }

  /** Takes back the body of a response, once nothing reads it. */
  recycle(body: Buffer): void {
    this.#channelParts.budget.pool.give(body);
  }

  /** How often the socket was full or pieces were lost. It rises while more is being sent than some link carries. */
  get pushbacks(): number {
    return this.#channelParts.scheduler.pushbacks;
  }

  #receive(datagrams: Buffer, from: Address): ReturnType<DatagramReceiver> {
    this.receivedBytes += datagrams.length;
    let areAllCopied = true;
    for (let at = 0; at < datagrams.length && !this.#isClosed;) {
      const isOurs = datagrams[at] === MAGIC && at + HEADER_BYTES <= datagrams.length;
      const format = isOurs ? (datagrams[at + 1] ?? 0) : 0;
      const end = format === DATAGRAM_FORMAT ? at + datagrams.readUInt16LE(at + 3) : 0;
      if (end < at + CHANNEL_HEADER_BYTES || end > datagrams.length) {
        this.ignored[format > DATAGRAM_FORMAT ? 'newerFormat' : 'foreign']++;
        return undefined;
      }
      areAllCopied &&= datagrams[at + 2] === Kind.piece || datagrams[at + 2] === Kind.askingPiece;
      if (!this.#onDatagram(datagrams, at, end, from)) this.ignored.foreign++;
      at = end;
    }
    return areAllCopied ? 'spent' : undefined;
  }

  /** Returns false for a datagram that is malformed or not authentic. One that is merely late counts as good. */
  #onDatagram(datagrams: Buffer, at: number, end: number, from: Address): boolean {
    const channelId = datagrams.readUInt32LE(at + HEADER_BYTES);
    switch (datagrams.readUInt8(at + 2)) {
      case Kind.piece:
      case Kind.askingPiece:
        if (end - at <= PIECE_HEADER_BYTES) return false;
        this.#byId.get(channelId)?.channel.onPiece(datagrams, at, end);
        return true;
      case Kind.control:
        return (
          end - at > CONTROL_HEADER_BYTES + TAG_BYTES &&
          this.#onControl(channelId, datagrams.subarray(at, end), from)
        );
      case Kind.notice:
        return this.#onNotice(datagrams.subarray(at, end), from);
      case Kind.broadcast:
        return this.broadcasts.onDatagram(datagrams.subarray(at, end));
      case Kind.reset:
        for (const { channel } of this.#byId.values())
          if (channel.params.remoteId === channelId) channel.onReset();
        return true;
      default:
        return false;
    }
  }

  #onControl(channelId: number, datagram: Buffer, from: Address): boolean {
    const connection = this.#byId.get(channelId);
    if (connection) return connection.channel.onControl(datagram, from);
    const params = this.#handshakes.unproven(channelId);
    if (!params) {
      this.network.send(channelDatagram(Kind.reset, channelId, CHANNEL_HEADER_BYTES), from);
      return true;
    }
    // A replayed dial gets this far, but only its true sender can seal a datagram.
    const counter = datagram.readUIntLE(CHANNEL_HEADER_BYTES, 6);
    if (!params.keys.receive.openDatagram(Buffer.from(datagram), CONTROL_HEADER_BYTES, counter))
      return false;
    this.#handshakes.markProven(channelId);
    return this.#adopt({ ...params, address: from }).channel.onControl(datagram, from);
  }

  #onNotice(datagram: Buffer, from: Address): boolean {
    const { discovery } = this.options.credentials.trust;
    const own = decodeNotice(datagram, discovery);
    const mark = own ? discovery : this.guestDiscoveryKey;
    const notice = own ?? (mark && decodeNotice(datagram, mark));
    if (!mark || (!own && notice?.kind !== 'query' && notice?.kind !== 'dial')) return false;
    switch (notice?.kind) {
      case 'query':
        this.discovery.onQuery(notice, from, mark);
        return true;
      case 'hello':
        this.discovery.onHello(notice, from);
        return true;
      case 'dial':
        return this.#service === NO_SERVICE || this.#handshakes.onDial(notice, from, mark);
      case 'answer':
        return this.#handshakes.onAnswer(notice, from);
      case 'probe':
        if (this.discovery.termAsLeader)
          this.#probeResponder.onProbe(notice, datagram.length, from);
        return true;
      case 'echo':
        this.discovery.onEcho(from);
        return true;
      case undefined:
        return false;
    }
  }

  #adopt(params: ChannelParams): Connection {
    const { peer } = params;
    // The trust list may have changed since the handshake.
    const enrolment = (peer.enrolment = this.options.credentials.trust.recognise(peer.certificate));
    const name = peer.key.toString('hex');
    const connection = new Connection(this.#channelParts, params, this.#service, (gone) => {
      this.#byId.delete(params.localId);
      this.#guests.delete(gone);
      if (this.#toNodes.get(name) !== gone) return;
      const other = this.connectionsWith(peer.key).at(-1);
      if (other) this.#toNodes.set(name, other);
      else this.#toNodes.delete(name);
    });
    const isGuest = !enrolment && !params.isInitiator;
    if (isGuest && this.#guests.size >= MAX_GUESTS) closeQuietest(this.#guests);
    if (this.#byId.size >= MAX_PER_PARTY) {
      const same = [...this.#byId.values()].filter(
        (other) => other.channel.party === connection.channel.party,
      );
      if (same.length >= MAX_PER_PARTY) closeQuietest(same);
    }
    if (this.#byId.size >= MAX_CONNECTIONS) closeQuietest(this.#byId.values());
    this.#byId.set(params.localId, connection);
    if (isGuest) this.#guests.add(connection);
    if (params.isInitiator || (enrolment && enrolment.role !== 'user')) {
      this.#toNodes.set(name, connection);
      this.book.see(peer.key, params.address);
    }
    return connection;
  }

  /**
   * Closes the channels of peers whose role has changed, so that a removed or revoked peer loses its running calls too.
   */
  #closeReclassified(): void {
    const { trust } = this.options.credentials;
    for (const { channel, peer } of this.#byId.values())
      if (trust.recognise(peer.certificate)?.role !== peer.enrolment?.role)
        channel.close('has a new standing in the cluster');
  }

  #closeIdle(): void {
    const longAgoMs = this.options.clock.nowMs() - IDLE_MS;
    for (const { channel } of this.#byId.values()) {
      if (channel.heardAtMs < longAgoMs && !channel.isBusy) channel.close('was idle');
    }
  }
}

function closeQuietest(connections: Iterable<Connection>): void {
  const [quietest] = [...connections].sort((a, b) => a.channel.heardAtMs - b.channel.heardAtMs);
  quietest?.channel.close('made way for another');
}
