/**
 * What all parts of one client share: its identity, its endpoint, its link to the cluster, and the injected clock,
 * randomness and codec.
 *
 * Whoever opens a session closes it. Work runs in scopes that descend from the session's lifetime, so closing it aborts
 * all of that work.
 */
import { Scope } from '../../base/abort.js';
import { BufferPool } from '../../base/buffer-pool.js';
import type { Clock } from '../../base/clock.js';
import { LanStoreError } from '../../base/errors.js';
import { MIB } from '../../base/limits.js';
import type { ProtocolRange } from '../../base/protocol-range.js';
import type { Random } from '../../base/random.js';
import type { ErasureCodec } from '../../fec/codec.js';
import type { Contact } from '../../mcast/address-book.js';
import type { Address } from '../../mcast/address.js';
import { Endpoint } from '../../mcast/endpoint.js';
import type { Network } from '../../mcast/network.js';
import type { ChangeName, LookupName, RequestOf, ResponseOf } from '../../protocol/calls.js';
import { type ClusterKeys, identityFrom } from '../../security/keys.js';
import { type TrustList, Trust } from '../../security/trust.js';
import { ClusterLink } from './cluster-link.js';
import type { MemoryPools } from './memory-pools.js';

const POOLED_BYTES = 32 * MIB;

/** All that a client touches outside itself, so that a test can supply any of it. */
export interface SessionParts {
  keys: { seed: Buffer; cluster: ClusterKeys; certificate?: Buffer };
  trustList?: TrustList;
  clock: Clock;
  random: Random;
  network: Network;
  codec: ErasureCodec;
  contacts: Contact[];
  peers: () => Promise<Address[]>;
  isOffline?: boolean;
  /** True if the session's key is that of a read-only token or a share link. */
  isReadOnly?: boolean;
  protocol?: ProtocolRange;
  /** Opens a second port, on which the client serves what it exposes. */
  openNetwork?: () => Promise<Network>;
  onWarning?: (message: string) => void;
  shared?: MemoryPools;
}

export interface Abortable {
  /** Aborting this signal stops the operation, which then fails with the code `aborted`. */
  signal?: AbortSignal | undefined;
}

export class Session {
  readonly clock: Clock;
  readonly random: Random;
  readonly codec: ErasureCodec;
  /** This device's public key. */
  readonly key: Buffer;
  readonly trust: Trust;
  readonly endpoint: Endpoint;
  readonly link: ClusterLink;
  readonly pool: BufferPool;
  readonly shared: MemoryPools | undefined;
  readonly warn: (message: string) => void;
  readonly isOffline: boolean;
  readonly isReadOnly: boolean;
  readonly openNetwork: SessionParts['openNetwork'];
  readonly #lifetime = new Scope();
  /** Aborts when the session closes. */
  readonly signal = this.#lifetime.signal;

  constructor(parts: SessionParts) {
    const { seed, cluster, certificate } = parts.keys;
    const keyPair = identityFrom(seed).channel;
    this.clock = parts.clock;
    this.openNetwork = parts.openNetwork;
    this.isOffline = parts.isOffline ?? false;
    this.isReadOnly = parts.isReadOnly ?? false;
    this.random = parts.random;
    this.codec = parts.codec;
    this.key = keyPair.publicKey;
    const trust = (this.trust = new Trust(cluster, parts.trustList));
    this.warn = (message) => parts.onWarning?.(message);
    this.shared = parts.shared;
    this.pool = parts.shared?.pool ?? new BufferPool(POOLED_BYTES);
    this.endpoint = new Endpoint({
      ...parts,
      pool: parts.shared?.pool,
      credentials: { trust, keyPair, certificate },
    });
    for (const contact of parts.contacts) this.endpoint.book.learn(contact);
    this.link = new ClusterLink({ ...parts, endpoint: this.endpoint, trust: certificate && trust });
  }

  /**
   * Returns a view of this session for one of several callers. `listener` gets the warnings of what is done through
   * that view, and no others.
   */
  withWarningListener(listener: (message: string) => void): this {
    const warn = (message: string): void => {
      this.warn(message);
      listener(message);
    };
    return new Proxy(this, {
      get(session, name): unknown {
        const value: unknown = name === 'warn' ? warn : Reflect.get(session, name);
        // A proxy lacks the private fields that the methods use.
        return typeof value === 'function' ? value.bind(session) : value;
      },
    });
  }

  /** Returns a scope that ends when the signal aborts or the session closes. The caller must end it when it is done. */
  scope(signal: AbortSignal | undefined): Scope {
    return new Scope(this.#lifetime.signal, signal);
  }

  /** Runs the work in a scope of its own, which also ends after `timeoutMs` if that is given. */
  async within<T>(
    signal: AbortSignal | undefined,
    work: (signal: AbortSignal) => Promise<T>,
    timeoutMs?: number,
  ): Promise<T> {
    const scope = this.scope(signal);
    const cancel = timeoutMs ? this.clock.after(timeoutMs, () => scope.end()) : undefined;
    try {
      return await work(scope.signal);
    } finally {
      cancel?.();
      scope.end();
    }
  }

  lookup<N extends LookupName>(
    name: N,
    fields: Omit<RequestOf<N>, 'stale'>,
    signal?: AbortSignal,
  ): Promise<ResponseOf<N>> {
    return this.within(signal, (within) => this.link.lookup(name, fields, within));
  }

  change<N extends ChangeName>(
    name: N,
    fields: Omit<RequestOf<N>, 'request'>,
    signal?: AbortSignal,
  ): Promise<ResponseOf<N>> {
    return this.within(signal, (within) => this.link.change(name, fields, within));
  }

  async close(): Promise<void> {
    this.#lifetime.end(new LanStoreError('aborted', 'The connection to the cluster is closed.'));
    this.link.close();
    await this.endpoint.close();
  }
}
