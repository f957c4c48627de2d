import { abortable, type Scope, throwIfAborted } from '../../base/abort.js';
import { CHUNK_BYTES, sealedBytes } from '../../base/chunks.js';
import { MAX_OPERATIONS } from '../../base/limits.js';
import { chunkKey, sealInto } from '../../security/aead.js';
import { KEY_BYTES } from '../../security/keys.js';
import { restoreRedundancy } from './restore-redundancy.js';
import { PackWriter } from './pack-writer.js';
import { Packer } from './packer.js';
import {
  type PendingOperation,
  type PendingPiece,
  Publisher,
  type PublisherOptions,
} from './publisher.js';
import type { Session } from '../cluster/session.js';
import { Transaction } from './transaction.js';

/** With this many tiny files waiting, their pack goes off although it is not full. */
const MAX_WAITING_OPERATIONS = 8 * MAX_OPERATIONS;
/** Where the catalog is slower than the shards, more would only take memory. */
const MAX_BEHIND_A_ROUND = 2 * MAX_OPERATIONS;
/** How long a failed upload tries to tell the cluster, which otherwise lets it expire. */
const ABANDON_TIMEOUT_MS = 500;

export interface UploadOptions extends PublisherOptions {
  signal: AbortSignal | undefined;
  /** Told of bytes of files as they become durable. */
  onStored?: (bytes: number) => void;
}

/** One transaction: packs of sealed chunks, and the operations that use them. */
export class Upload {
  readonly #scope: Scope;
  readonly #transaction: Transaction;
  readonly #writer: PackWriter;
  readonly #packer: Packer;
  readonly #publisher: Publisher;
  private constructor(
    private readonly session: Session,
    options: UploadOptions,
  ) {
    const scope = (this.#scope = session.scope(options.signal));
    this.#transaction = new Transaction(session, scope.signal);
    this.#publisher = new Publisher(
      session,
      this.#transaction,
      scope,
      () => this.#writer.hasSuspectHolder,
      options,
    );
    this.#writer = new PackWriter(session, this.#transaction, scope.signal);
    this.#packer = new Packer(session, this.#writer, scope, (voted, plainBytes) => {
      this.#publisher.addPack(voted);
      options.onStored?.(plainBytes);
    });
  }

  /** Resolves once all that `fill` added is durable, or has been reported as refused. */
  static async run(
    session: Session,
    options: UploadOptions,
    fill: (upload: Upload) => Promise<void>,
  ): Promise<void> {
    const upload = new Upload(session, options);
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

  async add(operation: PendingOperation): Promise<void> {
    throwIfAborted(this.signal);
    this.#publisher.add(operation);
    const { waitingCount } = this.#publisher;
    if (waitingCount >= MAX_WAITING_OPERATIONS) await this.#publishAll();
    else if (waitingCount >= MAX_BEHIND_A_ROUND) await this.#publisher.roundEnded;
  }

  /** Adds a chunk to the last piece, or as a new one. `countedBytes` are its share of the progress. True if it begins a pack. */
  async seal(pieces: PendingPiece[], plain: Uint8Array, countedBytes: number): Promise<boolean> {
    throwIfAborted(this.signal);
    if (!this.#transaction.isUsed) void this.#transaction.ticket();
    const boxBytes = sealedBytes(plain.length);
    if (!this.#packer.fits(boxBytes)) await this.#packer.makeSpace(boxBytes);
    const { pack, offset, box } = this.#packer.reserve(boxBytes, countedBytes);
    let piece = pieces.at(-1);
    if (
      piece?.kind !== 'new' ||
      piece.pack !== pack ||
      piece.bytes % CHUNK_BYTES !== 0 ||
      piece.offset + sealedBytes(piece.bytes) !== offset
    )
      pieces.push(
        (piece = {
          kind: 'new',
          bytes: 0,
          pack,
          offset,
          key: this.session.random.bytes(KEY_BYTES),
        }),
      );
    sealInto(box, plain, chunkKey(piece.key, piece.bytes / CHUNK_BYTES), 0);
    piece.bytes += plain.length;
    return offset === 0;
  }

  /** Sends off the pack that is being filled, however little is in it. */
  flush(): Promise<void> {
    return this.#packer.flush();
  }

  async #finish(): Promise<void> {
    await this.#publishAll();
    // Again, since the commit may have had to wait for the successor of a leader that held shards.
    await this.#restoreRedundancy();
    await this.#publisher.finish();
  }

  async #publishAll(): Promise<void> {
    await this.#packer.flush();
    await this.#packer.settled();
    await this.#restoreRedundancy();
    await this.#publisher.commit('all');
  }

  #restoreRedundancy(): Promise<void> {
    return restoreRedundancy({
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
    const cancel = this.session.clock.after(ABANDON_TIMEOUT_MS, () => farewell.end());
    const ending = { transaction: this.#transaction.id, operations: [], ends: true };
    await this.session.link.change('publish', ending, farewell.signal).catch(() => undefined);
    cancel();
    farewell.end();
  }
}
