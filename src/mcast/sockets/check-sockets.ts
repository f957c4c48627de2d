/**
 * Asks hosts of one IP family for a sign of life, from sockets that carry nothing else.
 *
 * A check is the shortest control datagram, for a channel that does not exist. Every release answers it with a
 * `reset` that repeats the channel's id, and keeps no state.
 *
 * Invariant: a socket takes no more checks than its send buffer holds, and then a new one is opened. So a check
 * never waits behind those for hosts that are off. A socket is closed once the kernel has given up on its last check.
 */
import type { Socket } from 'node:dgram';
import { type Cancel, systemClock } from '../../base/clock.js';
import { TAG_BYTES } from '../../security/aead.js';
import type { Address } from '../address.js';
import {
  CHANNEL_HEADER_BYTES,
  channelDatagram,
  CONTROL_HEADER_BYTES,
  HEADER_BYTES,
  Kind,
  MAGIC,
} from '../datagram.js';
import { bufferCostOf, KERNEL_HOLD_MS } from './reachability.js';
import { openScratchSocket } from './udp-socket.js';

const CHECK_BYTES = CONTROL_HEADER_BYTES + 1 + TAG_BYTES;
const MAX_SOCKETS = 32;
/** Linux keeps 1,024 neighbours for each IP family, including unresolved ones, and reaches no new host beyond that. */
const MAX_HOSTS_ASKED = 640;

interface CheckSocket {
  socket: Socket;
  checksLeft: number;
  cancelClosing?: Cancel;
}

export class CheckSockets {
  /** The open sockets. Checks go out by the last one. */
  #opened: CheckSocket[] = [];
  /** When each host was last asked, the earliest first. */
  readonly #askedAtMs = new Map<string, number>();

  constructor(
    private readonly isV6: boolean,
    private readonly onAnswer: (id: number) => void,
  ) {}

  /** Returns the bytes sent. Beyond a limit the check is dropped, and its caller repeats it. */
  send(id: number, to: Address): number {
    const opened = this.#mayAsk(to.host) ? this.#socketWithSpace() : undefined;
    if (!opened) return 0;
    opened.checksLeft--;
    opened.cancelClosing?.();
    opened.cancelClosing = systemClock.after(KERNEL_HOLD_MS, () => this.#close(opened));
    opened.socket.send(channelDatagram(Kind.control, id, CHECK_BYTES), to.port, to.host);
    return CHECK_BYTES;
  }

  close(): void {
    for (const opened of this.#opened) this.#close(opened);
  }

  #mayAsk(host: string): boolean {
    const nowMs = systemClock.nowMs();
    for (const [other, atMs] of this.#askedAtMs) {
      if (nowMs - atMs < KERNEL_HOLD_MS) break;
      this.#askedAtMs.delete(other);
    }
    if (!this.#askedAtMs.delete(host) && this.#askedAtMs.size >= MAX_HOSTS_ASKED) return false;
    this.#askedAtMs.set(host, nowMs);
    return true;
  }

  #socketWithSpace(): CheckSocket | undefined {
    const newest = this.#opened.at(-1);
    if (newest && newest.checksLeft > 0) return newest;
    const socket = this.#opened.length < MAX_SOCKETS ? openScratchSocket(this.isV6) : undefined;
    if (!socket) return undefined;
    socket.on('message', (bytes) => {
      if (bytes.length === CHANNEL_HEADER_BYTES && bytes[0] === MAGIC && bytes[2] === Kind.reset)
        this.onAnswer(bytes.readUInt32LE(HEADER_BYTES));
    });
    const checksLeft = Math.floor(socket.getSendBufferSize() / bufferCostOf(CHECK_BYTES));
    const opened = { socket, checksLeft };
    this.#opened.push(opened);
    return opened;
  }

  #close(opened: CheckSocket): void {
    opened.cancelClosing?.();
    opened.socket.close();
    this.#opened = this.#opened.filter((other) => other !== opened);
  }
}
