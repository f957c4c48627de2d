import { readFile } from 'node:fs/promises';
import { join } from 'node:path';
import { encode, tryDecode } from '../../base/codec.js';
import { derive } from '../../base/hash.js';
import { writeDurably } from '../../persist/durable-file.js';
import { type TrustList, trustListCodec } from '../../security/trust.js';

/** The latest bulletin that a client has been told: `| tag (32) | bulletin |`. It keeps a removed node from posing as the cluster. */
export class TrustListFile {
  readonly #path: string;

  constructor(
    home: string,
    private readonly certificate: Buffer,
  ) {
    this.#path = join(home, 'bulletin');
  }

  /** Undefined if it is missing, damaged or of another login. */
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
