import type { Clock } from '../base/clock.js';
import type { ProtocolRange } from '../base/protocol-range.js';
import type { Random } from '../base/random.js';
import type { KeyPair } from '../security/keys.js';
import type { Trust } from '../security/trust.js';
import type { AddressBook } from './address-book.js';
import type { Network } from './network.js';

export interface Credentials {
  trust: Trust;
  keyPair: KeyPair;
  /** A guest has none. */
  certificate?: Buffer | undefined;
  /** A member can make one for each authority that the cluster has had, for those who know no other. */
  certificateFrom?: ((authority: Buffer) => Buffer | undefined) | undefined;
}

/** What an endpoint shares with its handshakes, discovery, broadcasts and probes. */
export interface EndpointParts {
  clock: Clock;
  random: Random;
  network: Network;
  credentials: Credentials;
  book: AddressBook;
  protocol: ProtocolRange;
}
