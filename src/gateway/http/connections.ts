/**
 * Tracks a listener's sockets and the requests that are open on each, and charges the sockets to the memory budget.
 *
 * There are never more than `MAX_CONNECTIONS`. The budget admits fewer requests than that, so a new connection can
 * always replace one that has no admitted request.
 */
import type { Socket } from 'node:net';
import type { Exchange } from './exchange.js';
import type { MemoryBudget } from '../memory/memory-budget.js';
import { SOCKET_BYTES } from '../memory/memory-costs.js';

export const MAX_CONNECTIONS = 1280;

interface HttpConnection {
  socket: Socket;
  address: string;
  exchanges: Set<Exchange>;
}

/** Identifies a connection. A TLS socket has the same key as the TCP socket beneath it. */
function keyOf({ remoteAddress, remotePort, localAddress }: Socket): string {
  return [remoteAddress, remotePort, localAddress].join(' ');
}

export class Connections {
  /** In the order of their last request, the oldest first. */
  readonly #byKey = new Map<string, HttpConnection>();

  constructor(private readonly budget: MemoryBudget) {}

  add(socket: Socket): void {
    const key = keyOf(socket);
    // If the key is known, the earlier connection is dead: its client has gone, or has reused the port.
    this.#drop(key);
    if (this.#byKey.size >= MAX_CONNECTIONS) this.#dropIdlest();
    if (this.#byKey.size >= MAX_CONNECTIONS) return void socket.destroy();
    const connection = {
      socket,
      address: socket.remoteAddress ?? '',
      exchanges: new Set<Exchange>(),
    };
    this.#byKey.set(key, connection);
    this.budget.socketBytes += SOCKET_BYTES;
    socket.on('close', () => this.#byKey.get(key) === connection && this.#drop(key));
  }

  /** Returns how many requests are open on the exchange's socket, this one included. */
  noteRequest(exchange: Exchange): number {
    const key = keyOf(exchange.request.socket);
    const connection = this.#byKey.get(key);
    if (!connection) {
      exchange.end();
      return 0;
    }
    this.#byKey.delete(key);
    this.#byKey.set(key, connection);
    exchange.response.on('close', () => connection.exchanges.delete(exchange));
    return connection.exchanges.add(exchange).size;
  }

  /** Closes all sockets, including those that have not finished their TLS handshake. */
  closeAll(): void {
    for (const key of this.#byKey.keys()) this.#drop(key);
  }

  /** Drops the oldest idle socket of the address that has the most. A socket is idle if it has no admitted request. */
  #dropIdlest(): void {
    const idleByAddress = new Map<string, string[]>();
    let most: string[] = [];
    for (const [key, { address, exchanges }] of this.#byKey) {
      if ([...exchanges].some(({ account }) => account.reservedBytes > 0)) continue;
      const idle = idleByAddress.get(address) ?? [];
      idleByAddress.set(address, idle);
      if (idle.push(key) > most.length) most = idle;
    }
    if (most[0] !== undefined) this.#drop(most[0]);
  }

  #drop(key: string): void {
    const connection = this.#byKey.get(key);
    if (!connection) return;
    this.#byKey.delete(key);
    this.budget.socketBytes -= SOCKET_BYTES;
    connection.socket.destroy();
    // Node does not tell a pipelined response, which waits behind another, that its socket has closed.
    for (const exchange of connection.exchanges) exchange.end();
  }
}
