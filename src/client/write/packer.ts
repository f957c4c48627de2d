/**
 * Fills packs with sealed chunks, and hands each full one to the `PackWriter`. Each `Upload` has its own.
 *
 * One pack is open at a time and at most `MAX_SENDING` are in flight, which bounds an upload's memory. Where sessions
 * share memory, as in a gateway, each pack also claims its part of that. A pack that cannot be stored ends the
 * upload's scope.
 */
import { abortable, onAbort, type Scope, throwIfAborted } from '../../base/abort.js';
import { deferred } from '../../base/deferred.js';
import { present } from '../../base/errors.js';
import { MIB } from '../../base/limits.js';
import type { ByteSemaphore } from '../../base/byte-semaphore.js';
import type { StoredPack } from '../../protocol/calls/upload-calls.js';
import type { Destination } from './destination.js';
import type { PackWriter } from './pack-writer.js';
import type { Session } from '../cluster/session.js';

export const PACK_BYTES = 8 * MIB;
/** Packs in flight: waiting for the link, on it, or waiting for their holders' disks. */
const MAX_SENDING = 7;
/** The memory that a pack and its shards take, with a code that has as much parity as data. */
const SENDING_COST_PER_BYTE = 3;

/** A pack gets its id only once it is stored, since every try has a new one. */
export interface PendingPack {
  id?: Buffer;
  /** The id of a committed pack of this upload that has the same bytes, and that this one supersedes. */
  replaces?: Buffer;
}

interface OpenPack {
  pack: PendingPack;
  destination: Destination;
  buffer: Buffer;
  usedBytes: number;
  plainBytes: number;
}

export class Packer {
  /** Where the bytes that are reserved next will go. */
  destination: Destination | undefined;
  #open: OpenPack | undefined;
  #releaseOpen: (() => void) | undefined;
  readonly #sending = new Set<Promise<void>>();

  constructor(
    private readonly session: Session,
    private readonly writer: PackWriter,
    private readonly scope: Scope,
    private readonly onStored: (stored: StoredPack, plainBytes: number) => void,
  ) {}

  /** Sends off the open pack, and has the following ones go elsewhere. */
  async switchTo(destination: Destination): Promise<void> {
    await this.flush();
    this.destination = destination;
  }

  /** Whether a pack is open, and has space for this many bytes. */
  fits(sealedBytes: number): boolean {
    return this.#open !== undefined && this.#open.usedBytes + sealedBytes <= PACK_BYTES;
  }

  /** Sends off the open pack if these bytes do not fit, and waits for the memory to open the next. */
  async makeSpace(sealedBytes: number): Promise<void> {
    if (this.#open && !this.fits(sealedBytes)) await this.flush();
    const { shared } = this.session;
    if (shared) this.#releaseOpen ??= await this.#claim(shared.fillingPacks, 1);
  }

  /** Reserves space for a chunk, after `fits` or `makeSpace`. The caller fills it before the next `flush`. */
  reserve(
    sealedBytes: number,
    plainBytes: number,
  ): { pack: PendingPack; offset: number; box: Buffer } {
    const open = (this.#open ??= {
      pack: {},
      destination: present(this.destination),
      buffer: this.session.pool.take(PACK_BYTES),
      usedBytes: 0,
      plainBytes: 0,
    });
    const offset = open.usedBytes;
    open.usedBytes += sealedBytes;
    open.plainBytes += plainBytes;
    open.destination.bytes += sealedBytes;
    return { pack: open.pack, offset, box: open.buffer.subarray(offset, open.usedBytes) };
  }

  /** Sends off the open pack, however little is in it, as soon as fewer than `MAX_SENDING` are in flight. */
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

  /** Resolves once no pack is in flight, whether they were stored or not. */
  async settled(): Promise<void> {
    await Promise.all(this.#sending);
  }

  /** Exchanges the fixed claim of an open pack for a claim on the memory for sending, which goes by the pack's size. */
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

  /** Returns the function that releases the claim. The end of the upload releases it too. */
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

  async #store({ pack, destination, buffer, usedBytes, plainBytes }: OpenPack): Promise<void> {
    const stored = await this.writer.store(buffer.subarray(0, usedBytes), destination);
    pack.id = stored.pack.id;
    this.session.pool.give(buffer);
    this.onStored({ ...stored, replaces: pack.replaces }, plainBytes);
  }
}
