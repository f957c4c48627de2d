import { abortable, onAbort, type Scope, throwIfAborted } from '../../base/abort.js';
import { deferred } from '../../base/deferred.js';
import { MIB } from '../../base/limits.js';
import type { Room } from '../../mcast/channel/intake.js';
import type { VotedPack } from '../../protocol/calls.js';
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

interface Filling {
  pack: PendingPack;
  buffer: Buffer;
  usedBytes: number;
  plainBytes: number;
}

/** Fills packs with sealed chunks, and keeps several on their way at once. */
export class Packer {
  #filling: Filling | undefined;
  #releaseFilling: (() => void) | undefined;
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
    return this.#filling !== undefined && this.#filling.usedBytes + sealedBytes <= PACK_BYTES;
  }

  /** Sends off the pack if this does not fit, and waits until the next may be begun. */
  async makeRoom(sealedBytes: number): Promise<void> {
    if (this.#filling && !this.fits(sealedBytes)) await this.flush();
    const { shared } = this.session;
    if (shared) this.#releaseFilling ??= await this.#claim(shared.fillingPacks, 1);
  }

  /** Space for a chunk that `fits`, or after `makeRoom`. The caller fills it before the next `flush`. */
  reserve(
    sealedBytes: number,
    plainBytes: number,
  ): { pack: PendingPack; offset: number; box: Buffer } {
    const filling = (this.#filling ??= {
      pack: {},
      buffer: this.session.pool.take(PACK_BYTES),
      usedBytes: 0,
      plainBytes: 0,
    });
    const offset = filling.usedBytes;
    filling.usedBytes += sealedBytes;
    filling.plainBytes += plainBytes;
    return { pack: filling.pack, offset, box: filling.buffer.subarray(offset, filling.usedBytes) };
  }

  /** Sends off the pack that is being filled, as soon as there is room for one more. */
  async flush(): Promise<void> {
    while (this.#sending.size >= MAX_SENDING) await Promise.race(this.#sending);
    throwIfAborted(this.scope.signal);
    const filling = this.#filling;
    this.#filling = undefined;
    if (!filling) return;
    const { shared } = this.session;
    const release = shared && (await this.#moveOn(filling, shared.sendingPacks));
    const sending = this.#store(filling)
      .catch((error: unknown) => this.scope.end(error))
      .finally(() => {
        this.#sending.delete(sending);
        release?.();
      });
    this.#sending.add(sending);
  }

  /** Resolves once no pack is on its way, whatever became of them. */
  async settled(): Promise<void> {
    await Promise.all(this.#sending);
  }

  /** Trades a pack's share of the memory for filling against one of that for sending, which goes by its size. */
  async #moveOn(filling: Filling, room: Room): Promise<() => void> {
    const { pool } = this.session;
    const { buffer, usedBytes } = filling;
    const release = await this.#claim(room, SENDING_COST_PER_BYTE * usedBytes);
    if (usedBytes < PACK_BYTES / 2) {
      filling.buffer = pool.take(usedBytes);
      buffer.copy(filling.buffer, 0, 0, usedBytes);
      pool.give(buffer);
    }
    this.#releaseFilling?.();
    this.#releaseFilling = undefined;
    return release;
  }

  /** Returns the function that releases it, which the end of the upload does too. */
  async #claim(room: Room, bytes: number): Promise<() => void> {
    const { signal } = this.scope;
    throwIfAborted(signal);
    const granted = deferred();
    const claim = { bytes, onGranted: granted.resolve };
    const stopListening = onAbort(signal, () => room.release(claim));
    room.claim(claim);
    await abortable(granted.promise, signal);
    return () => {
      stopListening();
      room.release(claim);
    };
  }

  async #store({ pack, buffer, usedBytes, plainBytes }: Filling): Promise<void> {
    const voted = await this.writer.store(buffer.subarray(0, usedBytes));
    pack.id = voted.pack.id;
    this.session.pool.give(buffer);
    this.onStored({ ...voted, replaces: pack.replaces }, plainBytes);
  }
}
