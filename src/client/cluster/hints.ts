/**
 * `network.json`, in a node's data folder or a client's home: where the nodes were last seen, for finding them without
 * multicast. It is only a cache, so a damaged file counts as empty, and it is written only when it changes.
 */
import type { Address } from '../../mcast/address.js';
import type { Contact } from '../../mcast/address-book.js';
import type { InterfaceChoice } from '../../mcast/sockets/interfaces.js';
import { field, RecordFile } from '../../persist/record-file.js';
import { KEY_BYTES } from '../../security/keys.js';
import { isIP } from 'node:net';
import { join } from 'node:path';

/** A node also records its own interface and port, so that clients on its machine can find it. */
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

  /** Skips the write if nothing has changed, so that an idle node leaves its disk alone. */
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
