/**
 * The state of one upload: its transaction, the packs that it fills and sends, and the operations that wait for them.
 *
 * `uploadDurably` makes it, runs it and closes it. All parts share one scope, so the first failure of any stops them
 * all. Every new piece is sealed under a fresh key.
 */
import { type Scope, throwIfAborted } from '../../base/abort.js';
import { CHUNK_BYTES, sealedBytes } from '../../base/chunks.js';
import { MAX_OPERATIONS } from '../../base/limits.js';
import { chunkKey, sealInto } from '../../security/aead.js';
import { KEY_BYTES } from '../../security/keys.js';
import { restoreRedundancy, type UploadParts } from './restore-redundancy.js';
import { Destination, type FileTarget } from './destination.js';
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
/** With this many operations waiting, `add` waits for the running commit. A longer queue would only take memory. */
const MAX_BEHIND_A_ROUND = 2 * MAX_OPERATIONS;
/** How long a failed upload tries to tell the cluster, which otherwise lets it expire. */
const ABANDON_TIMEOUT_MS = 500;

export interface UploadOptions extends PublisherOptions {
  signal?: AbortSignal;
  /** Called as the bytes of files reach their holders' disks. */
  onStored?: (bytes: number) => void;
}

export class Upload implements UploadParts {
  /** Aborts when the upload as a whole has failed or ended. */
  readonly signal: AbortSignal;
  readonly transaction: Transaction;
  readonly writer: PackWriter;
  readonly packer: Packer;
  readonly publisher: Publisher;
  readonly #scope: Scope;

  constructor(
    readonly session: Session,
    options: UploadOptions,
  ) {
    const scope = (this.#scope = session.scope(options.signal));
    this.signal = scope.signal;
    this.transaction = new Transaction(session, scope.signal);
    this.writer = new PackWriter(session, this.transaction, scope.signal);
    this.publisher = new Publisher(session, this.transaction, this.writer, scope, options);
    this.packer = new Packer(session, this.writer, scope, (stored, plainBytes) => {
      this.publisher.addPack(stored);
      options.onStored?.(plainBytes);
    });
  }

  /** Queues an operation for publishing. It resolves at once, unless too many are waiting. */
  async add(operation: PendingOperation): Promise<void> {
    throwIfAborted(this.signal);
    this.publisher.add(operation);
    const { waitingCount } = this.publisher;
    if (waitingCount >= MAX_WAITING_OPERATIONS) {
      await this.packer.storeAll();
      await restoreRedundancy(this);
      await this.publisher.commit('all');
    } else if (waitingCount >= MAX_BEHIND_A_ROUND) await this.publisher.roundEnded;
  }

  /** Says where the next file goes. It must be called before the file's first chunk is sealed. */
  async beginFile(target: FileTarget): Promise<void> {
    if (!this.packer.destination?.takes(target))
      await this.packer.switchTo(new Destination(target));
  }

  /**
   * Seals a chunk into the open pack, and extends the last of `pieces` or adds one. `countedBytes` is the chunk's
   * share of the progress. Returns whether the chunk is the first of its pack.
   */
  async seal(pieces: PendingPiece[], plain: Uint8Array, countedBytes: number): Promise<boolean> {
    throwIfAborted(this.signal);
    if (!this.transaction.isUsed) void this.transaction.ticket();
    const boxBytes = sealedBytes(plain.length);
    if (!this.packer.fits(boxBytes)) await this.packer.makeSpace(boxBytes);
    const { pack, offset, box } = this.packer.reserve(boxBytes, countedBytes);
    let piece = pieces.at(-1);
    if (
      piece?.kind !== 'new' ||
      piece.pack !== pack ||
      piece.bytes % CHUNK_BYTES !== 0 ||
      piece.offset + sealedBytes(piece.bytes) !== offset
    ) {
      piece = { kind: 'new', bytes: 0, pack, offset, key: this.session.random.bytes(KEY_BYTES) };
      pieces.push(piece);
    }
    sealInto(box, plain, chunkKey(piece.key, piece.bytes / CHUNK_BYTES), 0);
    piece.bytes += plain.length;
    return offset === 0;
  }

  /** Ends the transaction, so that its packs are collected without waiting for it to expire. */
  async abandon(error: unknown): Promise<void> {
    this.#scope.end(error);
    await this.packer.settled();
    if (!this.transaction.isUsed) return;
    const ending = { transaction: this.transaction.id, operations: [], ends: true };
    const end = (timed: AbortSignal): Promise<unknown> =>
      this.session.link.change('publish', ending, timed);
    await this.session.within(undefined, end, ABANDON_TIMEOUT_MS).catch(() => undefined);
  }

  close(): void {
    this.transaction.stopRenewing();
    this.publisher.stopRounds();
    this.#scope.end();
  }
}
