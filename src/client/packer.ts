import { type Scope, throwIfAborted } from '../base/abort.js';
import { MIB } from '../base/limits.js';
import type { VotedPack } from '../protocol/calls.js';
import type { PackWriter } from './pack-writer.js';
import type { Session } from './session.js';

export const PACK_BYTES = 8 * MIB;
/** Those that wait for the link, are on it, or wait for their holders' disks. */
const MOST_SENDING = 7;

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
  readonly #sending = new Set<Promise<void>>();

  /** A failure to store ends `scope`. */
  constructor(
    private readonly session: Session,
    private readonly writer: PackWriter,
    private readonly scope: Scope,
    private readonly onStored: (voted: VotedPack, plainBytes: number) => void,
  ) {}

  fits(sealedBytes: number): boolean {
    return (this.#filling?.usedBytes ?? 0) + sealedBytes <= PACK_BYTES;
  }

  /** Room for a chunk that `fits`. The caller fills it before the next `flush`. */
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
    while (this.#sending.size >= MOST_SENDING) await Promise.race(this.#sending);
    throwIfAborted(this.scope.signal);
    const filling = this.#filling;
    this.#filling = undefined;
    if (!filling) return;
    const sending = this.#store(filling)
      .catch((error: unknown) => this.scope.end(error))
      .finally(() => this.#sending.delete(sending));
    this.#sending.add(sending);
  }

  /** Resolves once no pack is on its way, whatever became of them. */
  async settled(): Promise<void> {
    await Promise.all(this.#sending);
  }

  async #store({ pack, buffer, usedBytes, plainBytes }: Filling): Promise<void> {
    const voted = await this.writer.store(buffer.subarray(0, usedBytes));
    pack.id = voted.pack.id;
    this.session.pool.give(buffer);
    this.onStored({ ...voted, replaces: pack.replaces }, plainBytes);
  }
}
