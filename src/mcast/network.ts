import type { Cancel } from '../base/clock.js';
import type { NetworkCard } from '../base/system/network-card.js';
import type { Address } from './address.js';

/** `blocked`: nothing was sent, try again shortly. `too-big`: the path's MTU is smaller. */
export type SendResult = 'sent' | 'blocked' | 'too-big';

/** One or more datagrams from one sender, end to end. The receiver may change them, and keep them unless it says `spent`. */
export type DatagramReceiver = (datagrams: Buffer, from: Address) => 'spent' | undefined;

/** A multicast group that only those join who want its traffic. */
export interface Group {
  send(batch: Buffer, datagramBytes: number): SendResult;
  leave(): void;
}

/** What the protocol needs of UDP. It may lose, duplicate and reorder anything. */
export interface Network {
  /** The largest IP packet that our interfaces carry. */
  readonly mtu: number;
  /** What the kernel granted, which may be far less than we asked for. */
  readonly receiveBufferBytes: number;
  /** `on`, or why batches are sent and received a datagram at a time. */
  readonly offload: string;
  /** Of all datagrams so far. */
  readonly sentBytes: number;
  /** Where others may reach us. */
  addresses(): Address[];
  /** Where others may wake us. */
  cards(): NetworkCard[];
  /** `onChange` is called when an interface or address comes or goes. */
  listen(receiver: DatagramReceiver, onChange: () => void): void;
  send(datagram: Buffer, to: Address): void;
  /** Sends `batch` cut into datagrams of `datagramBytes`. The caller may reuse it at once. */
  sendBatch(batch: Buffer, datagramBytes: number, to: Address): SendResult;
  multicast(datagram: Buffer): void;
  /** Has a client receive what is multicast, until that is cancelled. One call at a time. Undefined if it cannot, or need not. */
  hearGroups?(): Promise<Cancel | undefined>;
  /** To the wake port of every machine on our links, and on a `subnet` that routers may reach. False if nothing went out. */
  broadcast(datagram: Buffer, subnet?: string): Promise<boolean>;
  /** One of 65,536. Undefined if it cannot be joined. */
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
