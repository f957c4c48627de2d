/**
 * The addresses at which each node's key was last seen or advertised. The endpoint owns it. Its entries are only hints,
 * since a handshake proves who is at an address, so it drops the least recently updated key when it is full.
 */
import * as c from '../base/codec.js';
import { evictOldest } from '../base/iteration.js';
import { KEY_BYTES } from '../security/keys.js';
import {
  type Address,
  addressCodec,
  distinct,
  isV6,
  sameAddress,
  withoutScope,
} from './address.js';

const MAX_KEYS = 1024;
/** Source addresses that are remembered for one key. */
const MAX_SEEN = 3;
export const MAX_ADDRESSES = 8;

/** A node's key, and the addresses at which it may be reached. */
export const contactCodec = c.struct({
  key: c.fixed(KEY_BYTES),
  addresses: c.list(addressCodec, MAX_ADDRESSES),
});
export type Contact = c.Infer<typeof contactCodec>;

interface KnownAddresses {
  /** The source addresses of the node's datagrams, latest first. */
  seen: Address[];
  /** The addresses that the node, or another one, has advertised for it. */
  told: Address[];
}

export class AddressBook {
  readonly #byKey = new Map<string, KnownAddresses>();

  /** Records the source address of a datagram. Returns whether it is new for this key. */
  see(key: Buffer, address: Address): boolean {
    const entry = this.#entry(key);
    const isNew = !entry.seen.some((seen) => sameAddress(seen, address));
    entry.seen = distinct([address, ...entry.seen]).slice(0, MAX_SEEN);
    return isNew;
  }

  learn({ key, addresses }: Contact): void {
    if (addresses.length > 0) this.#entry(key).told = addresses.slice(0, MAX_ADDRESSES);
  }

  /** Likeliest first: a source address before an advertised one, and IPv4 before IPv6. */
  addressesOf(key: Buffer): Address[] {
    const { seen = [], told = [] } = this.#byKey.get(key.toString('hex')) ?? {};
    const ranked = seen.toSorted((a, b) => Number(isV6(a.host)) - Number(isV6(b.host)));
    return distinct([...ranked, ...told]);
  }

  /** The contact in a form that other machines can use. */
  contactOf(key: Buffer): Contact {
    return {
      key,
      addresses: distinct(this.addressesOf(key).map(withoutScope)).slice(0, MAX_ADDRESSES),
    };
  }

  contacts(): Contact[] {
    return [...this.#byKey.keys()].map((key) => this.contactOf(Buffer.from(key, 'hex')));
  }

  #entry(key: Buffer): KnownAddresses {
    const name = key.toString('hex');
    const entry = this.#byKey.get(name) ?? { seen: [], told: [] };
    // A Map keeps the order of insertion, so its first key is the one that was updated longest ago.
    this.#byKey.delete(name);
    evictOldest(this.#byKey.set(name, entry), MAX_KEYS);
    return entry;
  }
}
