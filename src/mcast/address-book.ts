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
const MAX_SEEN = 3;
export const MAX_ADDRESSES = 8;

/** A node and where it may be. */
export const contactCodec = c.struct({
  key: c.fixed(KEY_BYTES),
  addresses: c.list(addressCodec, MAX_ADDRESSES),
});
export type Contact = c.Infer<typeof contactCodec>;

interface KnownAddresses {
  /** Source addresses of its datagrams, latest first. */
  seen: Address[];
  /** What it, or another node, says its addresses are. */
  told: Address[];
}

/** Where keys were last found. These are only hints: a handshake proves who is there. */
export class AddressBook {
  readonly #byKey = new Map<string, KnownAddresses>();

  /** True if the address is news. */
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

  /** For telling others. */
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
    // A Map keeps its order, so the first page is the one left alone longest.
    this.#byKey.delete(name);
    evictOldest(this.#byKey.set(name, entry), MAX_KEYS);
    return entry;
  }
}
