/**
 * Keeps the latest trust list in a client's home, so that a removed node cannot pose as the cluster after a restart.
 *
 * The file is `| tag (32) | trust list |`. The tag covers the list and the login's certificate, so a file that is
 * damaged or belongs to another login is never used.
 */
import { readFile } from 'node:fs/promises';
import { join } from 'node:path';
import { encode, tryDecode } from '../../base/codec.js';
import { derive } from '../../base/hash.js';
import { writeDurably } from '../../persist/durable-file.js';
import { type TrustList, trustListCodec } from '../../security/trust.js';

export class TrustListFile {
  readonly #path: string;

  constructor(
    home: string,
    private readonly certificate: Buffer,
  ) {
    this.#path = join(home, 'bulletin');
  }

  /** Returns undefined if the file is missing, damaged or of another login. */
  async read(): Promise<TrustList | undefined> {
    const file = await readFile(this.#path).catch(() => Buffer.alloc(0));
    const bytes = file.subarray(32);
    return this.#tagOf(bytes).equals(file.subarray(0, 32))
      ? tryDecode(trustListCodec, bytes)
      : undefined;
  }

  write(trustList: TrustList): Promise<void> {
    const bytes = encode(trustListCodec, trustList);
    return writeDurably(this.#path, [this.#tagOf(bytes), bytes]);
  }

  #tagOf(bytes: Buffer): Buffer {
    return derive('bulletin file', this.certificate, bytes);
  }
}
