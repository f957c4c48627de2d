/** The interface between the protocol and UDP. sockets/udp-network.ts implements it, and tests simulate it. */
import type { Cancel } from '../base/clock.js';
import type { NetworkCard } from '../base/system/network-card.js';
import type { Address } from './address.js';

/** `blocked`: nothing was sent, try again shortly. `too-big`: the path's MTU is smaller. */
export type SendResult = 'sent' | 'blocked' | 'too-big';

/**
 * Receives one or more datagrams from one sender, end to end. It may change the buffer, and keep it unless it returns
 * `spent`, which lets the memory be freed at once.
 */
export type DatagramReceiver = (datagrams: Buffer, from: Address) => 'spent' | undefined;

/** The multicast group of a shared stream, which only its viewers join. */
export interface Group {
  send(batch: Buffer, datagramBytes: number): SendResult;
  leave(): void;
}

/** What the protocol needs of UDP. It may lose, duplicate and reorder anything. */
export interface Network {
  /** The largest IP packet that our interfaces carry. */
  readonly mtu: number;
  /** The size of the socket's receive buffer. The kernel may have granted far less than we asked for. */
  readonly receiveBufferBytes: number;
  /** `on`, or why batches are sent and received a datagram at a time. */
  readonly offload: string;
  /** The bytes of all datagrams sent so far. */
  readonly sentBytes: number;
  /** Where others may reach us. */
  addresses(): Address[];
  /** The network cards by which others may wake this machine. */
  cards(): NetworkCard[];
  /** `onChange` is called when an interface or address comes or goes. */
  listen(receiver: DatagramReceiver, onChange: () => void): void;
  send(datagram: Buffer, to: Address): void;
  /** Sends `batch` cut into datagrams of `datagramBytes`. The caller may reuse it at once. */
  sendBatch(batch: Buffer, datagramBytes: number, to: Address): SendResult;
  multicast(datagram: Buffer): void;
  /**
   * Makes a client receive the cluster's multicast until that is cancelled. Only one call may be active at a time.
   * Undefined if it cannot, or receives it already.
   */
  hearGroups?(): Promise<Cancel | undefined>;
  /**
   * Sends to the Wake-on-LAN port of every machine on our links, and on a `subnet` that routers may reach. False if
   * nothing went out.
   */
  broadcast(datagram: Buffer, subnet?: string): Promise<boolean>;
  /** Joins one of the 65,536 groups for shared streams. Undefined if that fails. */
  joinGroup(number: number, receiver: DatagramReceiver): Promise<Group | undefined>;
  close(): Promise<void>;
}

/** For a client that works offline, and so opens no socket. */
export const NO_NETWORK: Network = {
  mtu: 1500,
  receiveBufferBytes: 0,
  offload: 'off',
  sentBytes: 0,
  addresses: () => [],
  cards: () => [],
  listen: () => undefined,
  send: () => undefined,
  sendBatch: () => 'sent',
  multicast: () => undefined,
  broadcast: () => Promise.resolve(false),
  joinGroup: () => Promise.resolve(undefined),
  close: () => Promise.resolve(),
};
