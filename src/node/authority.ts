import { LanStoreError } from '../base/errors.js';
import { derive } from '../base/hash.js';
import { MINUTE_MS } from '../base/units.js';
import type { Catalog } from '../catalog/catalog.js';
import { type Certificate, certificates, type Ticket, tickets } from '../security/credentials.js';
import { authorityFrom, type KeyPair } from '../security/keys.js';
import type { ClusterTime } from './cluster-time.js';

const TICKET_LIFE_MS = 15 * MINUTE_MS;

/** Signs in the cluster's name, as every member can. */
export class Authority {
  #pair: KeyPair | undefined;
  #groupKey: Buffer | undefined;

  constructor(
    private readonly catalog: Catalog,
    private readonly time: ClusterTime,
  ) {}

  certify(certificate: Certificate): Buffer {
    return certificates.issue(certificate, this.#signer());
  }

  ticket(holder: Buffer, access: Ticket['access'], scope: Buffer): Buffer {
    return tickets.issue(
      { holder, access, scope, expiresAtMs: this.time.nowMs() + TICKET_LIFE_MS },
      this.#signer(),
    );
  }

  /** For the broadcasts among members. Undefined until this one has caught up. */
  groupKey(): Buffer | undefined {
    const seed = this.#groupKey ? undefined : this.catalog.clusterSeed();
    return (this.#groupKey ??= seed && derive('group key', seed));
  }

  #signer(): KeyPair {
    if (this.#pair) return this.#pair;
    const seed = this.catalog.clusterSeed();
    if (!seed)
      throw new LanStoreError('unavailable', 'This node has not caught up with the cluster yet.');
    return (this.#pair = authorityFrom(seed));
  }
}
