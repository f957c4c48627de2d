import { type Scope, throwIfAborted } from '../base/abort.js';
import type { Cancel } from '../base/clock.js';
import { LanStoreError, present } from '../base/errors.js';
import { MAX_COMMITTED_PACKS, MAX_EXTENTS, MAX_OPERATIONS, MIB } from '../base/limits.js';
import type { VotedPack } from '../protocol/calls.js';
import type { Extent, Operation, PutFile } from '../protocol/records.js';
import type { PendingPack } from './packer.js';
import type { Session } from './session.js';
import type { Transaction } from './transaction.js';
import { unwatched } from '../base/deferred.js';

/** Well below the limit of a log entry, as estimated from above. */
const BATCH_BYTES = MIB;
/** Every member syncs its log twice for each commit, so a long upload gathers this much time's worth. */
const ROUND_MS = 1000;
const OPERATION_BYTES = 100;
const EXTENT_BYTES = 100;

export interface PendingExtent extends Omit<Extent, 'pack'> {
  pack: PendingPack;
}

/** What an upload does to one path. */
export type Pending =
  | (Omit<PutFile, 'extents'> & { extents: PendingExtent[] })
  | Extract<Operation, { kind: 'putSymlink' | 'makeFolder' }>;

/** Told of each operation once it is durable, or refused. */
export type OnPublished = (operation: Pending, refusal: LanStoreError | undefined) => void;

/** Commits operations in order and in batches, each once the packs that it needs are stored. */
export class Publisher {
  readonly #queue: Pending[] = [];
  readonly #packs: VotedPack[] = [];
  /** The packs that were stored again, by their first ids in hex. */
  readonly #successors = new Map<string, Buffer>();
  #rounds = Promise.resolve();
  #cancelRound: Cancel | undefined;
  #draftCount = 0;

  /** A failure to commit ends `scope`. */
  constructor(
    private readonly session: Session,
    private readonly transaction: Transaction,
    private readonly scope: Scope,
    private readonly isShaken: () => boolean,
    private readonly onPublished: OnPublished,
  ) {}

  get waitingCount(): number {
    return this.#queue.length;
  }

  add(operation: Pending): void {
    this.#queue.push(operation);
  }

  /** Takes a stored pack, which is committed ahead of the operations that need it. */
  addPack(voted: VotedPack): void {
    this.#packs.push(voted);
    if (voted.replaces) this.#successors.set(voted.replaces.toString('hex'), voted.pack.id);
    // A file whose packs are in doubt must not take the place of one that can be read.
    this.#cancelRound ??= this.session.clock.after(
      ROUND_MS,
      () => void unwatched(this.commit(this.isShaken() ? 'packs' : 'all')),
    );
  }

  /** Commits the packs that are stored, and with `all` the operations that need no others. */
  async commit(what: 'packs' | 'all'): Promise<void> {
    this.stopRounds();
    this.#rounds = this.#rounds
      .then(() => this.#round(what))
      .catch((error: unknown) => this.scope.end(error));
    await this.#rounds;
    throwIfAborted(this.scope.signal);
  }

  /** Commits the rest and ends the transaction. All packs must be stored. */
  async finish(): Promise<void> {
    await this.commit('all');
    if (this.transaction.isUsed) await this.#publish([], true);
  }

  stopRounds(): void {
    this.#cancelRound?.();
    this.#cancelRound = undefined;
  }

  async #round(what: 'packs' | 'all'): Promise<void> {
    const { session, transaction, scope } = this;
    throwIfAborted(scope.signal);
    // Taken together: every pack that these operations need is among these, or committed.
    const [packs, ready] = [
      this.#packs.splice(0),
      this.#queue.splice(0, what === 'all' ? this.#readyCount() : 0),
    ];
    while (packs.length > 0) {
      const commit = { transaction: transaction.id, packs: packs.splice(0, MAX_COMMITTED_PACKS) };
      await session.link.change('commitPacks', commit, scope.signal);
    }
    while (ready.length > 0) await this.#publish(takeBatch(ready), false);
  }

  #readyCount(): number {
    const firstWaiting = this.#queue.findIndex(
      (operation) => operation.kind === 'putFile' && operation.extents.some(({ pack }) => !pack.id),
    );
    return firstWaiting < 0 ? this.#queue.length : firstWaiting;
  }

  async #publish(batch: Pending[], ends: boolean): Promise<void> {
    const operations: Operation[] = [];
    for (const pending of batch)
      operations.push(pending.kind === 'putFile' ? await this.#resolve(pending) : pending);
    const transaction = this.transaction.isUsed ? this.transaction.id : undefined;
    if (transaction) await this.transaction.ticket();
    const { refusals } = await this.session.link.change(
      'publish',
      { transaction, operations, ends },
      this.scope.signal,
    );
    const byIndex = new Map(
      refusals.map(({ index, code, message }) => [index, new LanStoreError(code, message)]),
    );
    batch.forEach((operation, index) => this.onPublished(operation, byIndex.get(index)));
  }

  #latest(pack: Buffer): Buffer {
    const successor = this.#successors.size > 0 && this.#successors.get(pack.toString('hex'));
    return successor ? this.#latest(successor) : pack;
  }

  /** Fills in the packs' ids, and sends ahead the extents that do not fit into the commit. */
  async #resolve(file: Extract<Pending, { kind: 'putFile' }>): Promise<PutFile> {
    const extents = file.extents.map((extent) => ({
      ...extent,
      pack: this.#latest(present(extent.pack.id)),
    }));
    if (extents.length <= MAX_EXTENTS) return { ...file, extents };
    const draft = this.#draftCount++;
    while (extents.length > MAX_EXTENTS) {
      const staged = {
        transaction: this.transaction.id,
        draft,
        extents: extents.splice(0, MAX_EXTENTS),
      };
      await this.session.link.change('stageExtents', staged, this.scope.signal);
    }
    return { ...file, draft, extents };
  }
}

function takeBatch(operations: Pending[]): Pending[] {
  let bytes = 0;
  const tooMany = operations.findIndex((operation, count) => {
    if (count === MAX_OPERATIONS || bytes >= BATCH_BYTES) return true;
    bytes += estimatedBytes(operation);
    return false;
  });
  return operations.splice(0, tooMany < 0 ? operations.length : tooMany);
}

function estimatedBytes(operation: Pending): number {
  const extents =
    operation.kind === 'putFile' ? Math.min(MAX_EXTENTS, operation.extents.length) : 0;
  const target = operation.kind === 'putSymlink' ? operation.target : '';
  return OPERATION_BYTES + Buffer.byteLength(operation.path + target) + extents * EXTENT_BYTES;
}
