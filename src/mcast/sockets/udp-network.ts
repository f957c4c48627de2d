/**
 * The real network: owns the UDP sockets of both IP families, and follows the interfaces as they come and go.
 *
 * Invariant: everything but reachability checks is sent from the unicast sockets, so a datagram's source address can be
 * answered. A network that is confined to loopback sends nothing off this machine.
 */
import { type Cancel, every, systemClock } from '../../base/clock.js';
import { errnoOf, LanStoreError, messageOf, present } from '../../base/errors.js';
import type { NetworkCard } from '../../base/system/network-card.js';
import {
  type Address,
  GROUP_PORT,
  isLinkLocal,
  isLoopback,
  isV6,
  STREAM_PORT,
  WAKE_PORT,
} from '../address.js';
import { CheckSockets } from './check-sockets.js';
import {
  broadcastsOf,
  cardsOf,
  checkInterfaceExists,
  chooseLinks,
  type InterfaceChoice,
  isConfined,
  type Link,
  smallestMtu,
} from './interfaces.js';
import type { Group, Network, DatagramReceiver, SendResult } from '../network.js';
import { loadOffload, type Offload } from './offload.js';
import { Reachability } from './reachability.js';
import { UdpSocket } from './udp-socket.js';

/** Organisation-local for IPv4 (RFC 2365), link-local for IPv6. */
const GROUP_V4 = '239.255.76.83';
const GROUP_V6 = 'ff12::4c53';
const ALL_HOSTS_V6 = 'ff02::1';

const LINK_POLL_MS = 4000;
/**
 * The groups are joined again every minute, since a switch forgets its members where nothing sends membership queries.
 */
const POLLS_BETWEEN_JOINS = 15;

export interface UdpOptions extends InterfaceChoice {
  /** The ports to try, in order. 0 takes any free port. */
  ports: number[];
  /** Nodes always listen to the groups. Clients send to them, and listen only while they search. */
  joinGroups: boolean;
  offload?: Offload | string;
  receiveBufferBytes?: number;
}

/** A socket for each IP family that the machine has. */
interface Sockets {
  v4?: UdpSocket | undefined;
  v6?: UdpSocket | undefined;
}

export class UdpNetwork implements Network {
  readonly port: number;
  readonly receiveBufferBytes: number;
  mtu = 0;
  sentBytes = 0;
  readonly #confined: boolean;
  readonly #reachability: Reachability;
  readonly #checks: Record<keyof Sockets, CheckSockets>;
  #receiver: DatagramReceiver | undefined;
  #isClosed = false;
  #links: Link[] = [];
  #cards: NetworkCard[] = [];
  #stopPolling: Cancel | undefined;

  private constructor(
    private readonly options: UdpOptions,
    private readonly own: Sockets,
    private groups: Sockets,
  ) {
    this.#confined = isConfined(options);
    this.port = present(listOf(own)[0]).raw.address().port;
    this.receiveBufferBytes = Math.min(...listOf(own).map(({ raw }) => raw.getRecvBufferSize()));
    for (const { raw } of listOf(own)) raw.setMulticastTTL(this.#confined ? 0 : 1);
    this.#useLinks(chooseLinks(options));
    const onAnswer = (id: number): void => this.#reachability.onChecked(id);
    this.#checks = { v4: new CheckSockets(false, onAnswer), v6: new CheckSockets(true, onAnswer) };
    this.#reachability = new Reachability({
      clock: systemClock,
      sendBufferBytes: this.sendBufferBytes,
      send: (datagram, to) => this.#sendNow(datagram, to),
      check: (id, to) => (this.sentBytes += this.#checks[isV6(to.host) ? 'v6' : 'v4'].send(id, to)),
    });
  }

  static async open(options: UdpOptions): Promise<UdpNetwork> {
    checkInterfaceExists(options);
    const own = await openUnicast(options);
    return new UdpNetwork(options, own, options.joinGroups ? await openGroups(options) : {});
  }

  get offload(): string {
    return listOf(this.own).find((socket) => socket.offload !== 'on')?.offload ?? 'on';
  }

  get sendBufferBytes(): number {
    return Math.min(...listOf(this.own).map(({ raw }) => raw.getSendBufferSize()));
  }

  get interfaceNames(): string[] {
    return this.#links.map(({ name }) => name);
  }

  addresses(): Address[] {
    const hosts = [
      ...(this.own.v4 ? this.#links.flatMap(({ v4 }) => v4) : []),
      ...(this.own.v6 ? this.#links.flatMap(({ v6 }) => v6) : []),
    ];
    return hosts.map((host) => ({ host, port: this.port }));
  }

  cards(): NetworkCard[] {
    return this.#cards;
  }

  listen(receiver: DatagramReceiver, onChange: () => void): void {
    this.#receiver = receiver;
    for (const socket of listOf(this.own)) {
      socket.listen((datagrams, from) => {
        this.#reachability.onUnicast(from.host);
        return receiver(datagrams, from);
      });
    }
    this.#listenToGroups();
    let polls = 0;
    this.#stopPolling = every(systemClock, LINK_POLL_MS, () => {
      const links = chooseLinks(this.options);
      const changed = JSON.stringify(links) !== JSON.stringify(this.#links);
      if (changed || ++polls % POLLS_BETWEEN_JOINS === 0) this.#useLinks(links);
      if (changed) onChange();
    });
  }

  send(datagram: Buffer, to: Address): void {
    const needsScope = isLinkLocal(to.host) && !to.host.includes('%');
    const hosts = needsScope ? this.#links.map(({ scope }) => `${to.host}%${scope}`) : [to.host];
    for (const host of hosts) {
      if (this.#isClosed || to.port === 0 || !this.#socketFor(host)) continue;
      if (isLoopback(host)) this.#sendNow(datagram, to);
      else this.#reachability.send(datagram, { host, port: to.port });
    }
  }

  sendBatch(batch: Buffer, datagramBytes: number, to: Address): SendResult {
    // The host has been silent for too long to be sent a batch. The pieces count as lost, and the sender probes.
    if (!isLoopback(to.host) && !this.#reachability.isResolved(to.host)) return 'sent';
    const result = this.#socketFor(to.host)?.sendBatch(batch, datagramBytes, to) ?? 'sent';
    if (result === 'sent') this.sentBytes += batch.length;
    return result;
  }

  multicast(datagram: Buffer): void {
    this.#onEachLink(this.own, (socket, group, via) => {
      socket.raw.setMulticastInterface(via);
      socket.send(datagram, { host: group, port: GROUP_PORT });
      this.sentBytes += datagram.length;
    });
  }

  async hearGroups(): Promise<Cancel | undefined> {
    if (this.#confined || this.options.joinGroups) return undefined;
    const groups = await openGroups(this.options);
    if (this.#isClosed || listOf(groups).length === 0) {
      await closeAll(groups);
      return undefined;
    }
    this.groups = groups;
    this.#useLinks(this.#links);
    this.#listenToGroups();
    return () => {
      this.groups = {};
      void closeAll(groups);
    };
  }

  async broadcast(datagram: Buffer, subnet?: string): Promise<boolean> {
    // With no link up, the loopback interface is chosen, and a broadcast there would wake nobody.
    const lans = this.#links.filter(({ v4, v6 }) => ![...v4, ...v6].some(isLoopback));
    const own = lans.flatMap(({ name, scope }) => {
      const v4 = this.own.v4 ? broadcastsOf(name) : [];
      return v4.length > 0 ? v4 : `${ALL_HOSTS_V6}%${scope}`;
    });
    const hosts = this.#confined
      ? [this.own.v4 ? '127.0.0.1' : '::1']
      : [...own, subnet ?? []].flat();
    const sent = [...new Set(hosts)].map(
      async (host) =>
        (await this.#socketFor(host)?.broadcast(datagram, { host, port: WAKE_PORT })) ?? false,
    );
    return (await Promise.all(sent)).includes(true);
  }

  /** Joins on the first link only, and by IPv4 if the link has it: a second copy would halve the rate. */
  async joinGroup(number: number, receiver: DatagramReceiver): Promise<Group | undefined> {
    const [link] = this.#links;
    const v4 = this.own.v4 && link?.v4[0];
    const sender = v4 === undefined ? (this.#confined ? undefined : this.own.v6) : this.own.v4;
    if (!link || !sender) return undefined;
    const [host, via] =
      v4 === undefined
        ? [`ff12::4c53:1:${number.toString(16)}`, `::%${link.scope}`]
        : [`239.192.${number >> 8}.${number & 0xff}`, v4];
    const to = { host: v4 === undefined ? `${host}%${link.scope}` : host, port: STREAM_PORT };
    let socket: UdpSocket | undefined;
    try {
      // Bound to its group, a socket hears no other. Windows cannot do that.
      socket = await UdpSocket.open({
        ...to,
        ...(process.platform === 'win32' && { host: v4 === undefined ? '::' : '0.0.0.0' }),
        shared: true,
        offload: this.options.offload ?? loadOffload(),
      });
      socket.raw.addMembership(host, via);
    } catch {
      await socket?.close();
      return undefined;
    }
    socket.listen(receiver);
    const send = (batch: Buffer, datagramBytes: number): SendResult => {
      try {
        sender.raw.setMulticastInterface(via);
      } catch {
        return 'sent';
      }
      return sender.sendBatch(batch, datagramBytes, to);
    };
    return { send, leave: () => void socket.close() };
  }

  async close(): Promise<void> {
    this.#isClosed = true;
    this.#stopPolling?.();
    this.#reachability.close();
    for (const checks of Object.values(this.#checks)) checks.close();
    await closeAll(this.own, this.groups);
  }

  #sendNow(datagram: Buffer, to: Address): void {
    this.sentBytes += datagram.length;
    this.#socketFor(to.host)?.send(datagram, to);
  }

  #listenToGroups(): void {
    for (const socket of listOf(this.groups)) {
      socket.listen((datagrams, from) => {
        this.#reachability.onMulticast(from.host);
        return this.#receiver?.(datagrams, from);
      });
    }
  }

  #socketFor(host: string): UdpSocket | undefined {
    if (this.#confined && !isLoopback(host)) return undefined;
    return isV6(host) ? this.own.v6 : this.own.v4;
  }

  #useLinks(links: Link[]): void {
    this.#onEachLink(this.groups, ({ raw }, group, via) => raw.dropMembership(group, via));
    this.#links = links;
    this.#cards = cardsOf(links);
    this.mtu = smallestMtu(links);
    this.#onEachLink(this.groups, ({ raw }, group, via) => raw.addMembership(group, via));
  }

  /** An interface can vanish at any moment. The next poll notices, so a failure here is ignored. */
  #onEachLink(
    sockets: Sockets,
    act: (socket: UdpSocket, group: string, via: string) => void,
  ): void {
    const attempt = (socket: UdpSocket | undefined, group: string, via: string): void => {
      try {
        if (socket) act(socket, group, via);
      } catch {
        // The interface has gone.
      }
    };
    for (const { v4, v6, scope } of this.#links) {
      if (v4[0] !== undefined) attempt(sockets.v4, GROUP_V4, v4[0]);
      if (v6.length > 0 && !this.#confined) attempt(sockets.v6, GROUP_V6, `::%${scope}`);
    }
  }
}

function listOf({ v4, v6 }: Sockets): UdpSocket[] {
  return [v4, v6].filter((socket) => socket !== undefined);
}

async function closeAll(...all: Sockets[]): Promise<void> {
  await Promise.all(all.flatMap(listOf).map((socket) => socket.close()));
}

/** Binds both families to one port. */
async function openUnicast(options: UdpOptions): Promise<Sockets> {
  const confined = isConfined(options);
  const common = {
    offload: options.offload ?? loadOffload(),
    receiveBufferBytes: options.receiveBufferBytes,
  };
  // The port that the kernel picks for IPv4 may be taken for IPv6.
  const ports = options.ports.flatMap((port) => (port === 0 ? [0, 0, 0] : [port]));
  let failure: unknown;
  for (const wanted of ports) {
    const sockets: Sockets = {};
    try {
      if (!options.ipv6) {
        sockets.v4 = await UdpSocket.open({
          ...common,
          host: confined ? '127.0.0.1' : '0.0.0.0',
          port: wanted,
        });
        if (confined) return sockets;
      }
      const port = sockets.v4?.raw.address().port ?? wanted;
      sockets.v6 = await UdpSocket.open({ ...common, host: confined ? '::1' : '::', port });
      return sockets;
    } catch (error) {
      const lacksIpv6 = sockets.v4 && errnoOf(error) !== 'EADDRINUSE';
      if (lacksIpv6) return sockets;
      failure = error;
      await closeAll(sockets);
    }
  }
  throw new LanStoreError(
    'local-io',
    `Cannot open UDP port ${options.ports.join(' or ')}: ${messageOf(failure)}. Choose another with --port.`,
  );
}

/**
 * Opens the sockets that receive multicast. They are separate because a socket that is bound to a unicast address hears
 * none.
 */
async function openGroups(options: UdpOptions): Promise<Sockets> {
  const confined = isConfined(options);
  // Without the groups' port a node still works, by unicast.
  const open = (host: string): Promise<UdpSocket | undefined> =>
    UdpSocket.open({ host, port: GROUP_PORT, shared: true, offload: 'off' }).catch(() => undefined);
  const anyV4 = confined && process.platform !== 'win32' ? GROUP_V4 : '0.0.0.0';
  return {
    v4: options.ipv6 ? undefined : await open(anyV4),
    v6: confined ? undefined : await open('::'),
  };
}
