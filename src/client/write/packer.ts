import { abortable, onAbort, type Scope, throwIfAborted } from '../../base/abort.js';
import { deferred } from '../../base/deferred.js';
import { MIB } from '../../base/limits.js';
import type { ByteSemaphore } from '../../base/byte-semaphore.js';
import type { VotedPack } from '../../protocol/calls/upload-calls.js';
import type { PackWriter } from './pack-writer.js';
import type { Session } from '../cluster/session.js';

export const PACK_BYTES = 8 * MIB;
/** Those that wait for the link, are on it, or wait for their holders' disks. */
const MAX_SENDING = 7;
/** A pack and its shards, at a code with as much parity as data. */
const SENDING_COST_PER_BYTE = 3;

/** A pack gets its id when it is stored, since one that is coded again gets another. */
export interface PendingPack {
  id?: Buffer;
  /** A committed pack of this upload with the same bytes. */
  replaces?: Buffer;
}

interface OpenPack {
  pack: PendingPack;
  buffer: Buffer;
  usedBytes: number;
  plainBytes: number;
}

/** Fills packs with sealed chunks, and keeps several on their way at once. */
export class Packer {
  #open: OpenPack | undefined;
  #releaseOpen: (() => void) | undefined;
  readonly #sending = new Set<Promise<void>>();

  /** A failure to store ends `scope`. */
  constructor(
    private readonly session: Session,
    private readonly writer: PackWriter,
    private readonly scope: Scope,
    private readonly onStored: (voted: VotedPack, plainBytes: number) => void,
  ) {}

  /** Into a pack that has been begun. */
  fits(sealedBytes: number): boolean {
    return this.#open !== undefined && this.#open.usedBytes + sealedBytes <= PACK_BYTES;
  }

  /** Sends off the pack if this does not fit, and waits until the next may be begun. */
  async makeSpace(sealedBytes: number): Promise<void> {
    if (this.#open && !this.fits(sealedBytes)) await this.flush();
    const { shared } = this.session;
    if (shared) this.#releaseOpen ??= await this.#claim(shared.fillingPacks, 1);
  }

  /** Space for a chunk that `fits`, or after `makeSpace`. The caller fills it before the next `flush`. */
  reserve(
    sealedBytes: number,
    plainBytes: number,
  ): { pack: PendingPack; offset: number; box: Buffer } {
    const open = (this.#open ??= {
      pack: {},
      buffer: this.session.pool.take(PACK_BYTES),
      usedBytes: 0,
      plainBytes: 0,
    });
    const offset = open.usedBytes;
    open.usedBytes += sealedBytes;
    open.plainBytes += plainBytes;
    return { pack: open.pack, offset, box: open.buffer.subarray(offset, open.usedBytes) };
  }

  /** Sends off the pack that is being filled, as soon as there is room for one more. */
  async flush(): Promise<void> {
    while (this.#sending.size >= MAX_SENDING) await Promise.race(this.#sending);
    throwIfAborted(this.scope.signal);
    const open = this.#open;
    this.#open = undefined;
    if (!open) return;
    const { shared } = this.session;
    const release = shared && (await this.#claimSendingMemory(open, shared.sendingPacks));
    const sending = this.#store(open)
      .catch((error: unknown) => this.scope.end(error))
      .finally(() => {
        this.#sending.delete(sending);
        release?.();
      });
    this.#sending.add(sending);
  }

  /** Sends off the open pack, and waits for all. If one fails, the scope ends, and the upload's next step throws. */
  async storeAll(): Promise<void> {
    await this.flush();
    await this.settled();
  }

  /** Resolves once no pack is on its way, whatever became of them. */
  async settled(): Promise<void> {
    await Promise.all(this.#sending);
  }

  /** Trades a pack's share of the memory for filling against one of that for sending, which goes by its size. */
  async #claimSendingMemory(open: OpenPack, memory: ByteSemaphore): Promise<() => void> {
    const { pool } = this.session;
    const { buffer, usedBytes } = open;
    const release = await this.#claim(memory, SENDING_COST_PER_BYTE * usedBytes);
    if (usedBytes < PACK_BYTES / 2) {
      open.buffer = pool.take(usedBytes);
      buffer.copy(open.buffer, 0, 0, usedBytes);
      pool.give(buffer);
    }
    this.#releaseOpen?.();
    this.#releaseOpen = undefined;
    return release;
  }

  /** Returns the function that releases it, which the end of the upload does too. */
  async #claim(memory: ByteSemaphore, bytes: number): Promise<() => void> {
    const { signal } = this.scope;
    throwIfAborted(signal);
    const granted = deferred();
    const claim = { bytes, onGranted: granted.resolve };
    const stopListening = onAbort(signal, () => memory.release(claim));
    memory.claim(claim);
    await abortable(granted.promise, signal);
    return () => {
      stopListening();
      memory.release(claim);
    };
  }

  async #store({ pack, buffer, usedBytes, plainBytes }: OpenPack): Promise<void> {
    const voted = await this.writer.store(buffer.subarray(0, usedBytes));
    pack.id = voted.pack.id;
    this.session.pool.give(buffer);
    this.onStored({ ...voted, replaces: pack.replaces }, plainBytes);
  }
}
