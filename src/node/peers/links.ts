/**
 * This node's connections with the other nodes, by node id.
 *
 * The endpoint owns the connections. `Links` owns when each node was last heard, and the backoff for dialling it.
 * Consensus messages obey the backoff, so that nodes that are off cost the LAN little. A `call` always dials.
 */
import { abortable } from '../../base/abort.js';
import type { Clock } from '../../base/clock.js';
import { hasCode, LanStoreError } from '../../base/errors.js';
import { type Contact, MAX_ADDRESSES } from '../../mcast/address-book.js';
import type { Peer } from '../../mcast/channel/channel.js';
import type { Connection } from '../../mcast/connection.js';
import type { Endpoint } from '../../mcast/endpoint.js';
import {
  type CallName,
  CONSENSUS_METHOD,
  type RequestOf,
  type ResponseOf,
} from '../../protocol/calls.js';
import { invoke } from '../../protocol/invoke.js';
import type { Trust } from '../../security/trust.js';

/** The first pause after a failed dial. It doubles up to `MAX_PAUSE_MS`, since a node that starts calls the others. */
const FIRST_PAUSE_MS = 500;
const MAX_PAUSE_MS = 20_000;
/**
 * Each dial costs the whole LAN some ARP broadcasts. A leader has its majority already, so it stretches the pause by
 * this much for each absent node, which makes about one dial a second in all.
 */
const LEADER_PAUSE_MS_PER_NODE = 1000;

/** A node's id, and its means of reaching and recognising the other nodes. */
export interface PeerParts {
  id: number;
  endpoint: Endpoint;
  links: Links;
  trust: Trust;
}

export class Links {
  isLeading = false;
  /** Keys from certificates, since a node may hear from others that its trust list does not name yet. */
  readonly #keys = new Map<number, Buffer>();
  readonly #heardAtMs = new Map<number, number>();
  readonly #pauses = new Map<string, { sinceMs: number; lengthMs: number }>();

  constructor(
    private readonly clock: Clock,
    private readonly endpoint: Endpoint,
    private readonly trust: Trust,
    private readonly nameOf?: (id: number) => string | undefined,
  ) {
    trust.watchers.add(() => this.#keys.clear());
    endpoint.discovery.watch(({ key, isNewAddress }) => {
      if (isNewAddress) this.#pauses.delete(key.toString('hex'));
    });
  }

  /** A node's channel key. A removed node has none, so it is sent nothing. */
  keyOf(id: number): Buffer | undefined {
    return this.trust.node(id)?.key ?? this.#keys.get(id);
  }

  /** Notes a sign of life. Returns the node's id, if the peer is a node. */
  hear({ key, enrolment }: Peer): number | undefined {
    if (!enrolment || enrolment.role === 'user') return undefined;
    this.#keys.set(enrolment.id, key);
    this.#heardAtMs.set(enrolment.id, this.clock.nowMs());
    return enrolment.id;
  }

  /** How long ago the node was last heard. Infinity if it never was. */
  silenceMs(id: number): number {
    return this.clock.nowMs() - (this.#heardAtMs.get(id) ?? -Infinity);
  }

  /** Undefined if the node does not answer, or did not a moment ago. */
  async connect(id: number, evenIfPaused = false): Promise<Connection | undefined> {
    const key = this.keyOf(id);
    if (!key) return undefined;
    const name = key.toString('hex');
    const pause = this.#pauses.get(name);
    const isPaused =
      pause &&
      !evenIfPaused &&
      this.clock.nowMs() - pause.sinceMs < Math.min(pause.lengthMs, this.#maxPauseMs);
    if (isPaused && !this.endpoint.connectionTo(key)) return undefined;
    try {
      const connection = await this.endpoint.connect(key);
      this.#pauses.delete(name);
      return connection;
    } catch {
      const lengthMs = Math.min(this.#maxPauseMs, pause ? 2 * pause.lengthMs : FIRST_PAUSE_MS);
      this.#pauses.set(name, { sinceMs: this.clock.nowMs(), lengthMs });
      return undefined;
    }
  }

  /** Calls a node, even if it did not answer a moment ago. */
  async call<N extends CallName>(
    id: number,
    name: N,
    request: RequestOf<N>,
    options: { body?: Buffer; signal?: AbortSignal } = {},
  ): Promise<ResponseOf<N> & { body: Buffer }> {
    const connection = await abortable(this.connect(id, true), options.signal);
    if (!connection)
      throw new LanStoreError('unreachable', `${this.nameOf?.(id) ?? 'A node'} does not answer.`);
    const response = await invoke(connection, name, request, options);
    this.hear(connection.peer);
    return response;
  }

  /** Sends a message of the consensus, which copes with losing it. */
  tell(id: number, message: Buffer, mayBeLost: boolean): void {
    const send = (connection: Connection | undefined): void => {
      try {
        connection?.tell(CONSENSUS_METHOD, message, mayBeLost);
      } catch (error) {
        if (!hasCode(error, 'busy', 'unreachable')) throw error;
      }
    };
    const key = this.keyOf(id);
    const connection = key && this.endpoint.connectionTo(key);
    if (connection) send(connection);
    else void this.connect(id).then(send);
  }

  /** Resets the backoff. After a change of this machine's network, earlier failures say nothing. */
  forgetFailures(): void {
    this.#pauses.clear();
  }

  get #maxPauseMs(): number {
    const absentCount = this.isLeading ? this.#pauses.size : 0;
    return Math.max(MAX_PAUSE_MS, LEADER_PAUSE_MS_PER_NODE * absentCount);
  }
}

/** Where the node with this key can be reached. It may be this node. */
export function contactOf(endpoint: Endpoint, key: Buffer): Contact {
  if (!key.equals(endpoint.key)) return endpoint.book.contactOf(key);
  return { key, addresses: endpoint.network.addresses().slice(0, MAX_ADDRESSES) };
}

export function contactsOf(endpoint: Endpoint, nodes: { key: Buffer }[]): Contact[] {
  return nodes.map(({ key }) => contactOf(endpoint, key));
}
