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
  /** Shows that the key is enrolled. A guest has none. */
  certificate?: Buffer | undefined;
  /** Makes a member's certificate from an earlier authority of the cluster, for a peer that knows only that one. */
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
