import type { Address } from '../../mcast/address.js';
import type { Contact } from '../../mcast/address-book.js';
import type { InterfaceChoice } from '../../mcast/sockets/interfaces.js';
import { field, RecordFile } from '../../persist/record-file.js';
import { KEY_BYTES } from '../../security/keys.js';
import { isIP } from 'node:net';
import { join } from 'node:path';

/** Where the nodes were, for finding them without multicast. A node also notes where it listens. */
export interface Hints extends InterfaceChoice {
  port?: number;
  contacts: Contact[];
}

const address = field.object<Address>({ host: field.text, port: field.port });
const file = new RecordFile<Hints>(
  1,
  field.object<Hints>({
    interface: field.optional(field.text),
    ipv6: field.optional(field.flag),
    port: field.optional(field.port),
    contacts: field.list(
      field.object<Contact>({ key: field.bytes(KEY_BYTES), addresses: field.list(address) }),
    ),
  }),
);

/** In a node's data folder or a client's home. It is only a cache: a damaged one counts as empty. */
export class HintsFile {
  readonly #path: string;
  #stored = '';

  constructor(folder: string) {
    this.#path = join(folder, 'network.json');
  }

  async read(): Promise<Hints> {
    const hints = await file.read(this.#path).catch(() => undefined);
    const isValid = hints?.contacts.every(({ addresses }) =>
      addresses.every(({ host }) => isIP(host) !== 0),
    );
    if (!hints || !isValid) return { contacts: [] };
    this.#stored = summaryOf(hints);
    return hints;
  }

  /** Writes only what is news, so that an idle node leaves its disk alone. */
  async write(hints: Hints): Promise<void> {
    const summary = summaryOf(hints);
    if (summary === this.#stored) return;
    this.#stored = summary;
    await file.write(this.#path, hints);
  }
}

function summaryOf({ contacts, port, ipv6, interface: name }: Hints): string {
  const places = contacts.flatMap(({ key, addresses }) =>
    addresses.map((at) => `${key.toString('hex', 0, 8)} ${at.host} ${at.port}`),
  );
  return JSON.stringify([name, ipv6, port, places.sort()]);
}
