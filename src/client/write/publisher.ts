/**
 * Commits an upload's packs and operations to the catalog, in rounds of about a second. Each `Upload` has its own.
 *
 * Rounds run one after another. Operations are published in the order in which they were added, and never before the
 * packs that they refer to are committed. A journal's batch is held back, to be the transaction's last commit. A
 * commit that fails ends the upload's scope.
 */
import { type Scope, throwIfAborted } from '../../base/abort.js';
import type { Cancel } from '../../base/clock.js';
import { unwatched } from '../../base/deferred.js';
import { LanStoreError, present } from '../../base/errors.js';
import {
  MAX_COMMITTED_PACKS,
  MAX_COMMITTED_SHARDS,
  MAX_OPERATIONS,
  MIB,
} from '../../base/limits.js';
import type { ResponseOf } from '../../protocol/calls.js';
import type { StoredPack } from '../../protocol/calls/upload-calls.js';
import type { Journal, NewPiece, MergeNote, Operation, Piece } from '../../protocol/operations.js';
import type { FileSource } from '../backend/backend.js';
import type { PendingPack } from './packer.js';
import type { Session } from '../cluster/session.js';
import type { Transaction } from './transaction.js';

/** The size of one commit, well below the limit of a log entry. `estimatedBytesOf` errs on the high side. */
const BATCH_BYTES = MIB;
/** The operations in one commit. A member serves no shard while it applies an entry, so entries are kept short. */
const BATCH_OPERATIONS = MAX_OPERATIONS / 2;
/** Every member syncs its log twice for each commit, so a long upload commits only this often. */
const ROUND_MS = 1000;
const OPERATION_BYTES = 200;
const PIECE_BYTES = 100;

export type PendingNew = Omit<NewPiece, 'pack'> & { pack: PendingPack };
export type PendingPiece = PendingNew | Exclude<Piece, NewPiece>;

/** A type of the protocol, with `PendingPack`s in place of the ids of packs. */
type Unresolved<T> = T extends NewPiece
  ? PendingNew
  : T extends Buffer
    ? T
    : T extends object
      ? { [K in keyof T]: Unresolved<T[K]> }
      : T;

/** An operation whose packs may not be stored yet. `origin` is the file that it stands for, and is not sent. */
export type PendingOperation = Unresolved<Operation> & {
  origin?: { source?: FileSource; size: number };
};

export interface OperationOutcome {
  refusal?: LanStoreError;
  note?: MergeNote;
}

export type OutcomeListener = (operation: PendingOperation, outcome: OperationOutcome) => void;

export interface PublisherOptions {
  journal?: Journal;
  /** Called for each operation once it is committed or refused. */
  onOutcome: OutcomeListener;
  /** Makes the operations one batch of a journal, and is called with its outcome in place of `onOutcome`. */
  onBatch?: (outcome: ResponseOf<'publish'>) => void;
}

export class Publisher {
  readonly #queue: PendingOperation[] = [];
  readonly #batch: PendingOperation[] = [];
  readonly #packs: StoredPack[] = [];
  /** For each pack that was stored again, by its id in hex: the id of its successor. */
  readonly #successors = new Map<string, Buffer>();
  #rounds = Promise.resolve();
  #running = Promise.resolve();
  #cancelRound: Cancel | undefined;

  constructor(
    private readonly session: Session,
    private readonly transaction: Transaction,
    private readonly writer: { readonly hasSuspectHolder: boolean },
    private readonly scope: Scope,
    private readonly options: PublisherOptions,
  ) {}

  get waitingCount(): number {
    return this.#queue.length;
  }

  /** Resolves when the running round ends, or at once if there is none. It never rejects. */
  get roundEnded(): Promise<void> {
    return this.#running;
  }

  add(operation: PendingOperation): void {
    if (this.options.onBatch && operation.kind !== 'extendDraft') this.#batch.push(operation);
    else this.#queue.push(operation);
  }

  /** Takes a stored pack, which is committed ahead of the operations that need it. */
  addPack(stored: StoredPack): void {
    this.#packs.push(stored);
    if (stored.replaces) this.#successors.set(stored.replaces.toString('hex'), stored.pack.id);
    // A file whose packs are in doubt must not take the place of one that can be read.
    this.#cancelRound ??= this.session.clock.after(
      ROUND_MS,
      () => void unwatched(this.commit(this.writer.hasSuspectHolder ? 'packs' : 'all')),
    );
  }

  /** Commits the packs that are stored so far and, with `all`, the operations that need no other packs. */
  async commit(what: 'packs' | 'all'): Promise<void> {
    this.stopRounds();
    this.#rounds = this.#rounds.then(
      () => (this.#running = this.#round(what).catch((error: unknown) => this.scope.end(error))),
    );
    await this.#rounds;
    throwIfAborted(this.scope.signal);
  }

  /** Commits the rest and ends the transaction. All packs must be stored. */
  async finish(): Promise<void> {
    const { journal, onBatch } = this.options;
    await this.commit('all');
    if (onBatch) onBatch(await this.#send(this.#batch, journal, true));
    else if (this.transaction.isUsed) await this.#send([], undefined, true);
  }

  stopRounds(): void {
    this.#cancelRound?.();
    this.#cancelRound = undefined;
  }

  async #round(what: 'packs' | 'all'): Promise<void> {
    const { session, transaction, scope } = this;
    throwIfAborted(scope.signal);
    // Both are taken in one step, so every pack that these operations need is among these packs or committed.
    const packs = this.#packs.splice(0);
    const ready = this.#queue.splice(0, what === 'all' ? this.#readyCount() : 0);
    const widest = Math.max(1, ...packs.map(({ receipts }) => receipts.length));
    const maxPacks = Math.min(MAX_COMMITTED_PACKS, Math.floor(MAX_COMMITTED_SHARDS / widest));
    while (packs.length > 0) {
      const commit = { transaction: transaction.id, packs: packs.splice(0, maxPacks) };
      await session.link.change('commitPacks', commit, scope.signal);
    }
    while (ready.length > 0) await this.#publish(takeBatch(ready));
  }

  #readyCount(): number {
    const firstWaiting = this.#queue.findIndex((operation) =>
      piecesOf(operation).some((piece) => piece.kind === 'new' && !piece.pack.id),
    );
    return firstWaiting < 0 ? this.#queue.length : firstWaiting;
  }

  async #publish(batch: PendingOperation[]): Promise<void> {
    const { journal } = this.options;
    const { refusals, notes } = await this.#send(batch, journal && { id: journal.id }, false);
    const outcomes: OperationOutcome[] = [];
    for (const { index, ...note } of notes) outcomes[index] = { note };
    for (const { index, code, message } of refusals)
      outcomes[index] = { refusal: new LanStoreError(code, message) };
    // What is wrong with a draft shows when its file is published.
    for (const [index, operation] of batch.entries())
      if (operation.kind !== 'extendDraft')
        this.options.onOutcome(operation, outcomes[index] ?? {});
  }

  async #send(
    batch: PendingOperation[],
    journal: Journal | undefined,
    ends: boolean,
  ): Promise<ResponseOf<'publish'>> {
    const transaction = this.transaction.isUsed ? this.transaction.id : undefined;
    if (transaction) await this.transaction.ticket();
    const operations = batch.map((operation) => this.#resolve(operation));
    const commit = { transaction, operations, ends, journal };
    return this.session.link.change('publish', commit, this.scope.signal);
  }

  #latest(pack: Buffer): Buffer {
    const successor = this.#successors.size > 0 && this.#successors.get(pack.toString('hex'));
    return successor ? this.#latest(successor) : pack;
  }

  /** Replaces each `PendingPack` by the id under which its bytes were last stored. */
  #resolve(operation: PendingOperation): Operation {
    const fresh = (piece: PendingNew): NewPiece => ({
      ...piece,
      pack: this.#latest(present(piece.pack.id)),
    });
    const either = (piece: PendingPiece): Piece => (piece.kind === 'new' ? fresh(piece) : piece);
    if (operation.kind === 'putFile')
      return {
        ...operation,
        pieces: operation.pieces.map(either),
        index: operation.index.map(fresh),
      };
    if (operation.kind === 'extendDraft')
      return { ...operation, pieces: operation.pieces.map(either) };
    if (operation.kind !== 'updateFile') return operation;
    return {
      ...operation,
      updates: operation.updates.map((update) =>
        update.kind === 'truncate' ? update : { ...update, piece: fresh(update.piece) },
      ),
    };
  }
}

function piecesOf(operation: PendingOperation): PendingPiece[] {
  if (operation.kind === 'putFile')
    return operation.index.length > 0
      ? [...operation.pieces, ...operation.index]
      : operation.pieces;
  if (operation.kind === 'extendDraft') return operation.pieces;
  return operation.kind === 'updateFile'
    ? operation.updates.flatMap((update) => (update.kind === 'truncate' ? [] : update.piece))
    : [];
}

function takeBatch(operations: PendingOperation[]): PendingOperation[] {
  const maxCount = Math.min(operations.length, BATCH_OPERATIONS);
  let count = 0;
  for (let bytes = 0; count < maxCount && bytes < BATCH_BYTES; count++)
    bytes += estimatedBytesOf(present(operations[count]));
  return operations.splice(0, count);
}

function estimatedBytesOf(operation: PendingOperation): number {
  let text = operation.path;
  if (operation.kind === 'putSymlink') text += operation.target;
  else if (operation.kind === 'move') text += operation.to;
  else if (operation.kind === 'describe')
    for (const { name, value = '' } of operation.properties) text += name + value;
  return OPERATION_BYTES + Buffer.byteLength(text) + piecesOf(operation).length * PIECE_BYTES;
}
