/**
 * One bound UDP socket, with segmentation offload where the addon and the kernel allow it. The bytes on the wire are
 * the same without offload. Sending never waits: a datagram that cannot be sent is dropped, and the protocol repeats
 * it.
 */
import { createSocket, type Socket } from 'node:dgram';
import { once } from 'node:events';
import { constants } from 'node:os';
import { getSystemErrorName } from 'node:util';
import { KIB, MIB } from '../../base/limits.js';
import { type Address, isV6 } from '../address.js';
import type { DatagramReceiver, SendResult } from '../network.js';
import type { Offload } from './offload.js';

export const RECEIVE_BUFFER_BYTES = 4 * MIB;
/** Less than a gigabit port queues, so that a full link blocks the sender and drops nothing. */
export const SEND_BUFFER_BYTES = 512 * KIB;
const MAX_QUEUED_DATAGRAMS = 4096;
const MAX_UNSEGMENTED_HOSTS = 1024;

const { EADDRINUSE, EAGAIN, EINVAL, EIO, EMSGSIZE, ENOBUFS } = constants.errno;

interface SocketOptions extends Address {
  /** Let other processes bind the same port, as listeners to a group must. */
  shared?: boolean;
  /** The addon, or why it is not used. */
  offload: Offload | string;
  receiveBufferBytes?: number | undefined;
}

export class UdpSocket {
  /** Hosts for which the kernel accepted offload and then failed to do it. */
  readonly #unsegmented = new Set<string>();
  #broadcasts = 0;
  #closed = false;

  private constructor(
    readonly raw: Socket,
    private readonly addon: { calls: Offload; descriptor: number } | string,
  ) {
    // A failed send is a lost datagram, from which the protocol recovers.
    raw.on('error', () => undefined);
  }

  static async open(options: SocketOptions): Promise<UdpSocket> {
    const { raw, addon } = UdpSocket.#openByAddon(options);
    if (typeof addon === 'string') {
      const listening = once(raw, 'listening');
      raw.bind({ port: options.port, address: options.host, exclusive: true });
      await listening.catch((error: unknown) => {
        raw.close();
        throw error;
      });
    }
    requestBufferSize(
      (bytes) => raw.setRecvBufferSize(bytes),
      options.receiveBufferBytes ?? RECEIVE_BUFFER_BYTES,
    );
    requestBufferSize((bytes) => raw.setSendBufferSize(bytes), SEND_BUFFER_BYTES);
    return new UdpSocket(raw, addon);
  }

  /**
   * Opens and binds the socket with the addon. Where the addon cannot be used, the returned socket is not bound yet.
   */
  static #openByAddon(options: SocketOptions): { raw: Socket; addon: UdpSocket['addon'] } {
    const { offload, host, port, shared = false } = options;
    const raw = newSocket(isV6(host), shared);
    if (typeof offload === 'string') return { raw, addon: offload };
    let adopted: number | undefined;
    const adopt = (fd: number): void => {
      adopted = fd;
      raw.bind({ fd, exclusive: true });
    };
    const descriptor = offload.open(host, port, shared, adopt);
    if (descriptor >= 0) {
      // An addon that was compiled for release 0.1.0 does not call back.
      if (adopted === undefined) adopt(descriptor);
      return { raw, addon: { calls: offload, descriptor } };
    }
    raw.close();
    const code = getSystemErrorName(descriptor);
    if (descriptor === -EADDRINUSE) throw Object.assign(new Error(`bind ${code}`), { code });
    return { raw: newSocket(isV6(host), shared), addon: `off: the kernel refused it (${code})` };
  }

  get offload(): string {
    if (typeof this.addon === 'string') return this.addon;
    const refused = this.#unsegmented.size;
    return refused === 0 ? 'on' : `partly off: the kernel refused it for ${refused} of the peers`;
  }

  listen(receiver: DatagramReceiver): void {
    this.raw.on('message', (bytes, from) => {
      const isSpent = receiver(bytes, { host: from.address, port: from.port }) === 'spent';
      // Left to the garbage collector, these buffers would cause a full collection every few megabytes.
      if (isSpent && typeof this.addon !== 'string' && bytes.length === bytes.buffer.byteLength)
        this.addon.calls.discard(bytes.buffer);
    });
  }

  send(datagram: Buffer, to: Address): void {
    if (this.#closed || to.port === 0 || this.raw.getSendQueueCount() >= MAX_QUEUED_DATAGRAMS)
      return;
    this.raw.send(datagram, to.port, to.host);
  }

  /**
   * Returns false if the kernel refuses it. The socket may broadcast only during this call, since other destinations
   * come from peers and could be broadcast addresses.
   */
  async broadcast(datagram: Buffer, { host, port }: Address): Promise<boolean> {
    if (this.#closed) return false;
    if (this.#broadcasts++ === 0) this.raw.setBroadcast(true);
    return new Promise((resolve) =>
      this.raw.send(datagram, port, host, (error) => {
        if (--this.#broadcasts === 0 && !this.#closed) this.raw.setBroadcast(false);
        resolve(!error);
      }),
    );
  }

  sendBatch(batch: Buffer, datagramBytes: number, to: Address): SendResult {
    if (this.#closed) return 'sent';
    // What waits in Node's queue is older, and often an acknowledgement: it goes first.
    if (this.raw.getSendQueueCount() > 0) return 'blocked';
    if (typeof this.addon === 'string') return this.#sendEach(batch, datagramBytes, to);
    const { calls, descriptor } = this.addon;
    // Even without segmentation the addon sends the first datagram, to learn of a smaller MTU.
    const segmented = !this.#unsegmented.has(to.host);
    const part = segmented ? batch : batch.subarray(0, datagramBytes);
    const errno = -calls.send(descriptor, to.host, to.port, part, datagramBytes);
    if (errno === EAGAIN || errno === ENOBUFS) return 'blocked';
    if (errno === EMSGSIZE) return 'too-big';
    if (part.length > datagramBytes && (errno === EIO || errno === EINVAL)) {
      if (this.#unsegmented.size >= MAX_UNSEGMENTED_HOSTS) this.#unsegmented.clear();
      this.#unsegmented.add(to.host);
      return this.sendBatch(batch, datagramBytes, to);
    }
    return segmented ? 'sent' : this.#sendEach(batch.subarray(part.length), datagramBytes, to);
  }

  #sendEach(batch: Buffer, datagramBytes: number, to: Address): SendResult {
    // Node keeps what it cannot send at once, and the caller reuses the batch.
    const copy = Buffer.from(batch);
    for (let start = 0; start < copy.length; start += datagramBytes) {
      this.send(copy.subarray(start, start + datagramBytes), to);
    }
    return 'sent';
  }

  async close(): Promise<void> {
    if (this.#closed) return;
    this.#closed = true;
    await once(this.raw.close(), 'close');
  }
}

function newSocket(isIpv6: boolean, isShared: boolean): Socket {
  return createSocket({
    type: isIpv6 ? 'udp6' : 'udp4',
    ipv6Only: isIpv6,
    reuseAddr: isShared,
    // Hosts are numeric. Answering at once keeps sends in order with the addon's, and binds within the call.
    lookup: (host, _, done) => done(null, host, isIpv6 ? 6 : 4),
  });
}

/** A socket on a free port that is ready at once. Undefined if the system has none to give. */
export function openScratchSocket(isIpv6: boolean): Socket | undefined {
  const socket = newSocket(isIpv6, false).on('error', () => undefined);
  try {
    socket.bind({ port: 0, exclusive: true });
    // This throws unless the socket is bound.
    socket.address();
  } catch {
    socket.close();
    return undefined;
  }
  requestBufferSize((bytes) => socket.setSendBufferSize(bytes), SEND_BUFFER_BYTES);
  return socket;
}

/** Linux grants what it can. Other systems refuse too large a buffer, so ask for less. */
function requestBufferSize(setSize: (bytes: number) => void, wantedBytes: number): void {
  for (let bytes = wantedBytes; bytes >= 16 * KIB; bytes /= 2) {
    try {
      setSize(bytes);
      return;
    } catch {
      // Too large: the next round asks for half.
    }
  }
}
