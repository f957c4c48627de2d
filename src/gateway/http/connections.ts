import type { Socket } from 'node:net';
import type { Exchange } from './exchange.js';
import type { MemoryBudget } from '../memory/memory-budget.js';
import { SOCKET_BYTES } from '../memory/memory-costs.js';

/**
 * A listener's sockets, and the requests that are open on each. The memory budget admits fewer
 * requests than there may be sockets, so a newcomer can always take the place of a socket that has none.
 */

export const MAX_CONNECTIONS = 1280;

interface HttpConnection {
  socket: Socket;
  address: string;
  exchanges: Set<Exchange>;
}

/** A TLS socket has the same as the TCP socket beneath it. */
function keyOf({ remoteAddress, remotePort, localAddress }: Socket): string {
  return [remoteAddress, remotePort, localAddress].join(' ');
}

export class Connections {
  /** The one with the oldest last request first. */
  readonly #byKey = new Map<string, HttpConnection>();

  constructor(private readonly budget: MemoryBudget) {}

  add(socket: Socket): void {
    const key = keyOf(socket);
    // Its client has gone already, or has reused the port.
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

  /** Returns how many requests are open on its socket, itself included. */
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

  /** Also those that have not finished their TLS handshake. */
  closeAll(): void {
    for (const key of this.#byKey.keys()) this.#drop(key);
  }

  /** Of the address that has the most sockets with no admitted request. */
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
    // Node tells a response that waits behind another nothing of its socket's end.
    for (const exchange of connection.exchanges) exchange.end();
  }
}
