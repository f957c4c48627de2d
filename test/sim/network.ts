import { KIB, MIB } from '../../src/base/limits.js';
import type { NetworkCard } from '../../src/base/system/network-card.js';
import { type Address, isV6, NODE_PORT } from '../../src/mcast/address.js';
import type { Group, Network, DatagramReceiver, SendResult } from '../../src/mcast/network.js';
import type { VirtualClock } from './clock.js';
import type { SeededRandom } from './random.js';

/**
 * A switched LAN in memory. A datagram passes
 *
 *     the sender's buffer and link -> the faults -> the receiver's switch port -> its socket buffer
 */

/** Ethernet's framing, and the IPv4 and UDP headers. */
const WIRE_OVERHEAD_BYTES = 66;
const SEND_BUFFER_BYTES = 512 * KIB;

/** What happens to any datagram. A test may change these at any time. */
export interface Faults {
  loss: number;
  duplication: number;
  /** The chance that a datagram is held back, for up to `reorderMs`. */
  reordering: number;
  reorderMs: number;
  /** One way. */
  delayMs: number;
  /** Larger IP packets vanish, and nobody is told. */
  pathMtu: number;
  filtersMulticast: boolean;
  /** A stream takes room in every port, and not only in those of its group. */
  floodsMulticast: boolean;
  /** For each receiver on its own. */
  multicastLoss: number;
}

export interface Hardware {
  megabitsPerSecond: number;
  /** What the switch queues for this machine's port. */
  portQueueBytes: number;
  receiveBufferBytes: number;
  mtu: number;
}

export interface Packet {
  bytes: Buffer;
  /** Of a stream. */
  group?: number;
  from: Address;
  to: Address;
}

interface Unread {
  datagrams: Parameters<DatagramReceiver>[];
  chargedBytes: number;
}

export const NO_FAULTS: Faults = {
  loss: 0,
  duplication: 0,
  reordering: 0,
  reorderMs: 2,
  delayMs: 0.1,
  pathMtu: Infinity,
  filtersMulticast: false,
  floodsMulticast: false,
  multicastLoss: 0,
};

const GIGABIT_PC: Hardware = {
  megabitsPerSecond: 1000,
  portQueueBytes: 1.5 * MIB,
  receiveBufferBytes: 8 * MIB,
  mtu: 1500,
};

export class VirtualLan {
  readonly faults: Faults;
  /** By host. */
  readonly sockets = new Map<string, VirtualSocket>();
  /** Sees every datagram before the faults do, and returns what travels on: nothing, to drop it. */
  intercept: (packet: Packet) => Buffer | undefined = ({ bytes }) => bytes;
  /** All that has been sent to the wake port. */
  readonly broadcasts: Buffer[] = [];
  #addressesGiven = 0;

  constructor(
    readonly clock: VirtualClock,
    readonly random: SeededRandom,
    faults: Partial<Faults> = {},
  ) {
    this.faults = { ...NO_FAULTS, ...faults };
  }

  newAddress(): Address {
    const number = ++this.#addressesGiven;
    return { host: `10.0.${number >> 8}.${number & 0xff}`, port: NODE_PORT };
  }

  attach(hardware: Partial<Hardware> = {}, address = this.newAddress()): VirtualSocket {
    const socket = new VirtualSocket(this, { ...GIGABIT_PC, ...hardware }, address);
    this.sockets.set(address.host, socket);
    return socket;
  }

  /** Takes a packet that leaves its sender's link at `leavesAtMs`. */
  carry(packet: Packet, leavesAtMs: number): void {
    const { faults, random } = this;
    const bytes = this.intercept(packet);
    if (!bytes || random.chance(faults.loss)) return;
    if (bytes.length + (isV6(packet.to.host) ? 48 : 28) > faults.pathMtu) return;
    for (let copies = random.chance(faults.duplication) ? 2 : 1; copies > 0; copies--) {
      const heldMs = random.chance(faults.reordering) ? random.fraction() * faults.reorderMs : 0;
      const copy = Buffer.from(bytes);
      this.clock.at(leavesAtMs + faults.delayMs + heldMs, () => {
        this.sockets.get(packet.to.host)?.enterPort(copy, packet.from, packet.group);
      });
    }
  }
}

/** One machine's place on a VirtualLan. */
export class VirtualSocket implements Network {
  readonly offload = 'on';
  readonly mtu: number;
  readonly receiveBufferBytes: number;
  /** Datagrams for this machine that found no room. */
  readonly overflows = { port: 0, buffer: 0 };
  isPlugged = true;
  mac: string | undefined;
  /** Datagrams. A multicast counts once for its sender. */
  readonly counts = { sent: 0, received: 0 };
  sentBytes = 0;
  readonly #bytesPerMs: number;
  #receiver: DatagramReceiver | undefined;
  #onChange: (() => void) | undefined;
  readonly #groups = new Map<number, DatagramReceiver>();
  #linkFreeAtMs = 0;
  #portFreeAtMs = 0;
  /** Set while the process does not read. */
  #unread: Unread | undefined;

  constructor(
    private readonly lan: VirtualLan,
    private readonly hardware: Hardware,
    public address: Address,
  ) {
    this.mtu = hardware.mtu;
    this.receiveBufferBytes = hardware.receiveBufferBytes;
    this.#bytesPerMs = (hardware.megabitsPerSecond * 1000) / 8;
  }

  addresses(): Address[] {
    return [this.address];
  }

  cards(): NetworkCard[] {
    return this.mac === undefined ? [] : [{ mac: this.mac }];
  }

  async broadcast(bytes: Buffer): Promise<boolean> {
    if (this.isPlugged) this.lan.broadcasts.push(bytes);
    return this.isPlugged;
  }

  listen(receiver: DatagramReceiver, onChange: () => void): void {
    this.#receiver = receiver;
    this.#onChange = onChange;
  }

  send(bytes: Buffer, to: Address): void {
    if (!this.isPlugged) return;
    this.lan.carry({ bytes, from: this.address, to }, this.#occupyLink(bytes));
  }

  sendBatch(batch: Buffer, datagramBytes: number, to: Address): SendResult {
    if (this.#backlogBytes(this.#linkFreeAtMs) > SEND_BUFFER_BYTES) return 'blocked';
    for (let at = 0; at < batch.length; at += datagramBytes)
      this.send(batch.subarray(at, at + datagramBytes), to);
    return 'sent';
  }

  multicast(bytes: Buffer): void {
    if (!this.isPlugged || this.lan.faults.filtersMulticast) return;
    const leavesAtMs = this.#occupyLink(bytes);
    for (const { address } of this.lan.sockets.values())
      if (!this.lan.random.chance(this.lan.faults.multicastLoss))
        this.lan.carry({ bytes, from: this.address, to: address }, leavesAtMs);
  }

  async joinGroup(group: number, receiver: DatagramReceiver): Promise<Group> {
    const { lan } = this;
    const send = (batch: Buffer, datagramBytes: number): SendResult => {
      if (this.#backlogBytes(this.#linkFreeAtMs) > SEND_BUFFER_BYTES) return 'blocked';
      for (let at = 0; at < batch.length && this.isPlugged; at += datagramBytes) {
        const bytes = batch.subarray(at, at + datagramBytes);
        const leavesAtMs = this.#occupyLink(bytes);
        for (const other of lan.faults.filtersMulticast ? [] : lan.sockets.values())
          if (
            other !== this &&
            (lan.faults.floodsMulticast || other.#groups.has(group)) &&
            !lan.random.chance(lan.faults.multicastLoss)
          )
            lan.carry({ bytes, group, from: this.address, to: other.address }, leavesAtMs);
      }
      return 'sent';
    };
    this.#groups.set(group, receiver);
    return { send, leave: () => void this.#groups.delete(group) };
  }

  close(): Promise<void> {
    this.isPlugged = false;
    if (this.lan.sockets.get(this.address.host) === this)
      this.lan.sockets.delete(this.address.host);
    return Promise.resolve();
  }

  /** As when DHCP hands out another address. */
  changeAddress(): void {
    this.lan.sockets.delete(this.address.host);
    this.address = this.lan.newAddress();
    this.lan.sockets.set(this.address.host, this);
    this.#onChange?.();
  }

  /** The process is busy for a while, and datagrams pile up in its socket buffer. */
  stopReading(durationMs: number): void {
    if (this.#unread) return;
    const datagrams: Unread['datagrams'] = [];
    this.#unread = { datagrams, chargedBytes: 0 };
    this.lan.clock.after(durationMs, () => {
      this.#unread = undefined;
      for (const [bytes, from] of datagrams) this.deliver(bytes, from);
    });
  }

  enterPort(bytes: Buffer, from: Address, group?: number): void {
    if (this.#backlogBytes(this.#portFreeAtMs) > this.hardware.portQueueBytes) {
      this.overflows.port++;
      return;
    }
    this.#portFreeAtMs = this.#afterSending(bytes, this.#portFreeAtMs);
    this.lan.clock.at(this.#portFreeAtMs, () =>
      group === undefined
        ? this.deliver(bytes, from)
        : this.isPlugged && this.#groups.get(group)?.(bytes, from),
    );
  }

  /** Puts a datagram in the socket now, past the LAN and its faults. */
  deliver(bytes: Buffer, from: Address): void {
    if (!this.isPlugged) return;
    this.counts.received++;
    if (!this.#unread) return this.#receiver?.(bytes, from);
    const chargedBytes = this.#unread.chargedBytes + kernelCostBytes(bytes);
    if (chargedBytes > this.receiveBufferBytes) this.overflows.buffer++;
    else {
      this.#unread.chargedBytes = chargedBytes;
      this.#unread.datagrams.push([bytes, from]);
    }
  }

  #occupyLink(bytes: Buffer): number {
    this.counts.sent++;
    this.sentBytes += bytes.length;
    return (this.#linkFreeAtMs = this.#afterSending(bytes, this.#linkFreeAtMs));
  }

  #afterSending(bytes: Buffer, freeAtMs: number): number {
    const startMs = Math.max(freeAtMs, this.lan.clock.nowMs());
    return startMs + (bytes.length + WIRE_OVERHEAD_BYTES) / this.#bytesPerMs;
  }

  #backlogBytes(freeAtMs: number): number {
    return (freeAtMs - this.lan.clock.nowMs()) * this.#bytesPerMs;
  }
}

/** Linux charges a socket buffer for whole allocations. */
function kernelCostBytes({ length }: Buffer): number {
  return length < 200 ? 832 : 2304;
}
