import { type Scope, throwIfAborted } from '../base/abort.js';
import { LanStoreError, present } from '../base/errors.js';
import { MAX_EXTENTS, MAX_OPERATIONS, MIB } from '../base/limits.js';
import type { Extent, Operation, PutFile } from '../protocol/records.js';
import type { PendingPack } from './packer.js';
import type { Session } from './session.js';
import type { Transaction } from './transaction.js';

/** Well below the limit of a log entry, as estimated from above. */
const BATCH_BYTES = MIB;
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
  #running: Promise<void> | undefined;
  #draftCount = 0;

  /** A failure to commit ends `scope`. */
  constructor(
    private readonly session: Session,
    private readonly transaction: Transaction,
    private readonly scope: Scope,
    private readonly onPublished: OnPublished,
  ) {}

  get waitingCount(): number {
    return this.#queue.length;
  }

  add(operation: Pending): void {
    this.#queue.push(operation);
  }

  /** Commits what is ready. Resolves when nothing more is, and never rejects. */
  publishReady(): Promise<void> {
    this.#running ??= this.#run(false)
      .catch((error: unknown) => this.scope.end(error))
      .finally(() => (this.#running = undefined));
    return this.#running;
  }

  /** Commits the rest and ends the transaction. All packs must be stored. */
  async finish(): Promise<void> {
    await this.#running;
    await this.#run(true);
  }

  async #run(isFinishing: boolean): Promise<void> {
    for (;;) {
      throwIfAborted(this.scope.signal);
      const batch = this.#takeBatch();
      const ends = isFinishing && this.#queue.length === 0;
      if (batch.length > 0 || (ends && this.transaction.isUsed)) await this.#commit(batch, ends);
      if (ends || batch.length === 0) return;
    }
  }

  #takeBatch(): Pending[] {
    let [count, bytes] = [0, 0];
    for (const operation of this.#queue) {
      const isReady =
        operation.kind !== 'putFile' || operation.extents.every(({ pack }) => pack.id);
      if (!isReady || count === MAX_OPERATIONS || bytes >= BATCH_BYTES) break;
      count++;
      bytes += estimatedBytes(operation);
    }
    return this.#queue.splice(0, count);
  }

  async #commit(batch: Pending[], ends: boolean): Promise<void> {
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

  /** Fills in the packs' ids, and sends ahead the extents that do not fit into the commit. */
  async #resolve(file: Extract<Pending, { kind: 'putFile' }>): Promise<PutFile> {
    const extents = file.extents.map((extent) => ({ ...extent, pack: present(extent.pack.id) }));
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

function estimatedBytes(operation: Pending): number {
  const extents =
    operation.kind === 'putFile' ? Math.min(MAX_EXTENTS, operation.extents.length) : 0;
  const target = operation.kind === 'putSymlink' ? operation.target : '';
  return OPERATION_BYTES + Buffer.byteLength(operation.path + target) + extents * EXTENT_BYTES;
}
