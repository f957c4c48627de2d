/**
 * Keeps datagrams for hosts that do not answer out of the socket that carries the cluster's traffic.
 *
 * The kernel holds a datagram for up to 3 s while it asks for the host's hardware address (ARP, or neighbour
 * discovery), and charges it to the socket's send buffer. A few dozen PCs that are off would fill that buffer,
 * and heartbeats to the others would wait behind them.
 *
 * Invariant: the datagrams in the socket whose hosts have not answered since stay within a share of the buffer,
 * apart from replies and the first few to a host that has just spoken. Any others wait here while a small check
 * goes out from another socket, and leave as soon as the host answers. So a host that is up waits one round trip
 * at most.
 */
import type { Cancel, Clock } from '../../base/clock.js';
import type { Address } from '../address.js';

/** The kernel gives up on an address after three requests, a second apart. */
export const KERNEL_HOLD_MS = 3500;
/** What follows a host's datagram this closely is a reply, and always goes at once. */
const REPLY_MS = 100;
/** The kernel keeps a hardware address for longer than this after its host has fallen silent. */
const RESOLVED_MS = 2000;
/** This many datagrams to a host that has spoken within RESOLVED_MS are sent even if the budget is used up. */
const FREE_DATAGRAMS = 2;

const FIRST_CHECK_PAUSE_MS = 20;
/** Below the 2.2 s of a dial, so that every dial finds a host that has come back. */
const MAX_CHECK_PAUSE_MS = 1000;
/** A datagram that has waited this long is dropped: its sender has repeated it or given up. */
const MAX_WAIT_MS = 1200;
const MAX_WAITING_DATAGRAMS = 64;
const MAX_HOSTS = 4096;

/**
 * How many unanswered datagrams a host may have in the socket, and how full all hosts' may have made the buffer.
 * The shares stay below a half, above which Linux does not report a socket as writable.
 */
const ALLOWANCES = {
  heard: { datagrams: 8, share: 3 / 8 },
  unknown: { datagrams: 2, share: 1 / 4 },
  // A firewall may drop the checks, so some datagrams still go directly.
  silent: { datagrams: 1, share: 1 / 16 },
};

interface Host {
  /** Identifies the host in a check, whose answer may come from another of its addresses. */
  readonly id: number;
  readonly name: string;
  state: keyof typeof ALLOWANCES;
  /** When the host's last unicast datagram arrived. */
  answeredAtMs: number;
  /** What has gone into the socket since then, and may still be there. */
  unansweredCount: number;
  unansweredBytes: number;
  sentAtMs: number;
  /** The datagrams that are held back, oldest first. */
  waiting: { datagram: Buffer; port: number; atMs: number }[];
  checkPauseMs: number;
  checkedAtMs: number;
  cancelCheck: Cancel | undefined;
}

interface ReachabilityParts {
  clock: Clock;
  sendBufferBytes: number;
  send(datagram: Buffer, to: Address): void;
  /** Asks for a sign of life by another socket. The answer goes to `onChecked`. */
  check(id: number, to: Address): void;
}

/** At most what Linux charges a send buffer for a datagram, since it counts whole allocations. */
export function bufferCostOf(datagramBytes: number): number {
  return datagramBytes < 500 ? 1280 : 2304;
}

export class Reachability {
  /** The hosts by address. Once the map is full, the one that was used longest ago comes first. */
  readonly #hosts = new Map<string, Host>();
  readonly #byId = new Map<number, Host>();
  /** The hosts with unanswered datagrams, in the order of their last ones. */
  readonly #unanswered = new Set<Host>();
  #unansweredBytes = 0;
  #nextId = 0;

  constructor(private readonly parts: ReachabilityParts) {}

  /** Whether the kernel is sure to know the host's hardware address. */
  isResolved(name: string): boolean {
    const answeredAtMs = this.#hosts.get(name)?.answeredAtMs ?? -Infinity;
    return this.parts.clock.nowMs() - answeredAtMs < RESOLVED_MS;
  }

  send(datagram: Buffer, to: Address): void {
    const nowMs = this.parts.clock.nowMs();
    const host = this.#hostNamed(to.host);
    if (nowMs - host.answeredAtMs < REPLY_MS) return this.parts.send(datagram, to);
    this.#expireUnanswered(nowMs);
    const costBytes = bufferCostOf(datagram.length);
    if (!this.#fitsBudget(host, costBytes)) return this.#enqueue(host, datagram, to.port);
    host.unansweredCount++;
    host.unansweredBytes += costBytes;
    host.sentAtMs = nowMs;
    this.#unansweredBytes += costBytes;
    this.#unanswered.delete(host);
    this.#unanswered.add(host);
    this.parts.send(datagram, to);
  }

  onUnicast(name: string): void {
    const host = this.#hostNamed(name);
    host.answeredAtMs = this.parts.clock.nowMs();
    host.state = 'heard';
    host.checkPauseMs = 0;
    if (host.unansweredCount > 0) this.#release(host);
    if (host.waiting.length === 0) return;
    host.cancelCheck?.();
    host.cancelCheck = undefined;
    for (const { datagram, port } of host.waiting.splice(0))
      this.parts.send(datagram, { host: name, port });
  }

  /** A multicast shows that its sender is on, and not that it can hear us. */
  onMulticast(name: string): void {
    this.#hostNamed(name).state = 'heard';
  }

  onChecked(id: number): void {
    const host = this.#byId.get(id);
    if (host) this.onUnicast(host.name);
  }

  close(): void {
    for (const host of this.#hosts.values()) this.#forget(host);
  }

  #fitsBudget(host: Host, costBytes: number): boolean {
    if (host.unansweredCount < FREE_DATAGRAMS && this.isResolved(host.name)) return true;
    const { datagrams, share } = ALLOWANCES[host.state];
    return (
      host.unansweredCount < datagrams &&
      this.#unansweredBytes + costBytes <= share * this.parts.sendBufferBytes
    );
  }

  #expireUnanswered(nowMs: number): void {
    for (const host of this.#unanswered) {
      if (nowMs - host.sentAtMs < KERNEL_HOLD_MS) return;
      host.state = 'silent';
      this.#release(host);
    }
  }

  #release(host: Host): void {
    this.#unanswered.delete(host);
    this.#unansweredBytes -= host.unansweredBytes;
    host.unansweredBytes = 0;
    host.unansweredCount = 0;
  }

  #enqueue(host: Host, datagram: Buffer, port: number): void {
    const { clock } = this.parts;
    const nowMs = clock.nowMs();
    // A dial or a query is repeated as it is, and one copy will do.
    host.waiting = host.waiting.filter((one) => one.datagram !== datagram || one.port !== port);
    if (host.waiting.push({ datagram, port, atMs: nowMs }) > MAX_WAITING_DATAGRAMS)
      host.waiting.shift();
    if (host.cancelCheck) return;
    // A datagram that has only just left may yet be answered, which saves the check.
    const dueAtMs = Math.max(
      host.checkedAtMs + host.checkPauseMs,
      host.sentAtMs + FIRST_CHECK_PAUSE_MS,
    );
    if (dueAtMs <= nowMs) this.#check(host);
    else host.cancelCheck = clock.after(dueAtMs - nowMs, () => this.#check(host));
  }

  /** Sends a check, and repeats it at growing intervals while datagrams wait. */
  #check(host: Host): void {
    const { clock } = this.parts;
    const nowMs = clock.nowMs();
    host.cancelCheck = undefined;
    host.waiting = host.waiting.filter(({ atMs }) => nowMs - atMs < MAX_WAIT_MS);
    if (host.waiting.length === 0) return;
    host.checkedAtMs = nowMs;
    host.checkPauseMs = Math.min(
      MAX_CHECK_PAUSE_MS,
      Math.max(FIRST_CHECK_PAUSE_MS, 4 * host.checkPauseMs),
    );
    host.cancelCheck = clock.after(host.checkPauseMs, () => this.#check(host));
    for (const port of new Set(host.waiting.map((one) => one.port)))
      this.parts.check(host.id, { host: host.name, port });
  }

  #hostNamed(name: string): Host {
    const known = this.#hosts.get(name);
    // The order matters only once hosts have to be forgotten.
    if (known && this.#hosts.size < MAX_HOSTS) return known;
    const host = known ?? newHost(name, this.#nextId++ >>> 0);
    this.#hosts.delete(name);
    this.#byId.set(host.id, host);
    const [oldest] = this.#hosts.set(name, host).values();
    if (oldest && this.#hosts.size > MAX_HOSTS) this.#forget(oldest);
    return host;
  }

  /** The host's unanswered datagrams go on counting against the budget until they expire. */
  #forget(host: Host): void {
    host.cancelCheck?.();
    this.#hosts.delete(host.name);
    this.#byId.delete(host.id);
  }
}

function newHost(name: string, id: number): Host {
  return {
    id,
    name,
    state: 'unknown',
    answeredAtMs: -Infinity,
    unansweredCount: 0,
    unansweredBytes: 0,
    sentAtMs: -Infinity,
    waiting: [],
    checkPauseMs: 0,
    checkedAtMs: -Infinity,
    cancelCheck: undefined,
  };
}
