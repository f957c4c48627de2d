import { abortable, type Scope, throwIfAborted } from '../base/abort.js';
import { CHUNK_BYTES, CHUNK_TAG_BYTES } from '../base/chunks.js';
import { createHasher } from '../base/hash.js';
import { MAX_OPERATIONS } from '../base/limits.js';
import { sealInto } from '../security/aead.js';
import { KEY_BYTES } from '../security/keys.js';
import { PackWriter } from './pack-writer.js';
import { Packer } from './packer.js';
import { type Pending, type PendingExtent, Publisher } from './publisher.js';
import type { Session } from './session.js';
import { Transaction } from './transaction.js';
import type { Tally } from './transfer.js';
import { restoreMargin } from './margin.js';

/** With this many tiny files waiting, their pack goes off although it is not full. */
const MOST_WAITING_OPERATIONS = 8 * MAX_OPERATIONS;
/** How long a failed upload tries to tell the cluster, which otherwise lets it expire. */
const FAREWELL_MS = 500;

/** A block is read before the next is asked for, so a source may reuse its buffer. */
export type Blocks = AsyncIterable<Uint8Array> | Iterable<Uint8Array>;

export interface FileFacts {
  mtimeMs: number;
  executable: boolean;
}

/** One file's chunks so far. Its key is fresh, so their numbers serve as nonces. */
interface Sealing {
  key: Buffer;
  size: number;
  extents: PendingExtent[];
}

/** Stores any number of files, one after another, in one transaction. */
export class Upload {
  readonly #scope: Scope;
  readonly #transaction: Transaction;
  readonly #writer: PackWriter;
  readonly #packer: Packer;
  readonly #publisher: Publisher;
  /** Gathers a chunk that does not lie whole in one block. */
  readonly #carry = Buffer.allocUnsafe(CHUNK_BYTES);

  private constructor(
    private readonly session: Session,
    tally: Tally,
    signal: AbortSignal | undefined,
  ) {
    const scope = (this.#scope = session.scope(signal));
    this.#transaction = new Transaction(session, scope.signal);
    this.#publisher = new Publisher(
      session,
      this.#transaction,
      scope,
      () => this.#writer.isShaken,
      (operation, refusal) => tally.countPublished(operation, refusal),
    );
    this.#writer = new PackWriter(session, this.#transaction, scope.signal);
    this.#packer = new Packer(session, this.#writer, scope, (voted, plainBytes) => {
      this.#publisher.addPack(voted);
      tally.advance(plainBytes);
    });
  }

  /** Resolves once all that `fill` added is durable, or has been reported as refused. */
  static async run(
    session: Session,
    tally: Tally,
    signal: AbortSignal | undefined,
    fill: (upload: Upload) => Promise<void>,
  ): Promise<void> {
    const upload = new Upload(session, tally, signal);
    try {
      // A source that is silent, such as an idle pipe, must not hide a failure.
      await abortable(fill(upload), upload.signal);
      await upload.#finish();
    } catch (error) {
      upload.#scope.end(error);
      await upload.#abandon();
      throw error;
    } finally {
      upload.#transaction.stopRenewing();
      upload.#publisher.stopRounds();
      upload.#scope.end();
    }
  }

  /** Aborts when the upload as a whole has failed. */
  get signal(): AbortSignal {
    return this.#scope.signal;
  }

  /** If `blocks` throws, so does this: the file is left out, and the upload can go on. */
  async addFile(path: string, blocks: Blocks, facts: FileFacts): Promise<void> {
    const file: Sealing = { key: this.session.random.bytes(KEY_BYTES), size: 0, extents: [] };
    const hasher = createHasher();
    let carried = 0;
    for await (const block of blocks) {
      throwIfAborted(this.signal);
      hasher.update(Buffer.from(block.buffer, block.byteOffset, block.length));
      for (let at = 0; at < block.length;) {
        const part = block.subarray(at, (at += CHUNK_BYTES - carried));
        if (part.length < CHUNK_BYTES) this.#carry.set(part, carried);
        carried += part.length;
        if (carried < CHUNK_BYTES) break;
        await this.#seal(file, part.length === CHUNK_BYTES ? part : this.#carry);
        carried = 0;
      }
    }
    if (carried > 0) await this.#seal(file, this.#carry.subarray(0, carried));
    await this.add({
      kind: 'putFile',
      path,
      ...facts,
      size: file.size,
      blake3: hasher.digestBuffer(),
      extents: file.extents,
    });
  }

  async add(operation: Pending): Promise<void> {
    throwIfAborted(this.signal);
    this.#publisher.add(operation);
    if (this.#publisher.waitingCount >= MOST_WAITING_OPERATIONS) await this.#publishAll();
  }

  async #seal(file: Sealing, plain: Uint8Array): Promise<void> {
    const sealedBytes = plain.length + CHUNK_TAG_BYTES;
    throwIfAborted(this.signal);
    if (!this.#transaction.isUsed) void this.#transaction.ticket();
    if (!this.#packer.fits(sealedBytes)) await this.#packer.flush();
    const { pack, offset, box } = this.#packer.reserve(sealedBytes, plain.length);
    const number = file.size / CHUNK_BYTES;
    sealInto(box, plain, file.key, number);
    const last = file.extents.at(-1);
    if (last?.pack === pack) last.bytes += plain.length;
    else
      file.extents.push({
        position: file.size,
        bytes: plain.length,
        pack,
        offset,
        key: file.key,
        firstChunk: number,
      });
    file.size += plain.length;
  }

  async #finish(): Promise<void> {
    await this.#publishAll();
    // Again, since the commit may have had to wait for the successor of a leader that held shards.
    await this.#restoreMargin();
    await this.#publisher.finish();
  }

  async #publishAll(): Promise<void> {
    await this.#packer.flush();
    await this.#packer.settled();
    await this.#restoreMargin();
    await this.#publisher.commit('all');
  }

  #restoreMargin(): Promise<void> {
    return restoreMargin({
      session: this.session,
      transaction: this.#transaction,
      writer: this.#writer,
      packer: this.#packer,
      publisher: this.#publisher,
      signal: this.signal,
    });
  }

  /** Ends the transaction, so that its packs are collected without waiting for it to expire. */
  async #abandon(): Promise<void> {
    await this.#packer.settled();
    if (!this.#transaction.isUsed) return;
    const farewell = this.session.scope(undefined);
    const cancel = this.session.clock.after(FAREWELL_MS, () => farewell.end());
    const ending = { transaction: this.#transaction.id, operations: [], ends: true };
    await this.session.link.change('publish', ending, farewell.signal).catch(() => undefined);
    cancel();
    farewell.end();
  }
}
