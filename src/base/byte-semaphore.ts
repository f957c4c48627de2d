/**
 * Bounds the memory of large messages. Claims are granted in the order of asking, except that a party that holds memory
 * waits for more until its total fits half of the capacity.
 *
 * Invariant: the granted bytes stay within the capacity. A single claim that is larger is granted only while no other
 * is.
 */
import { abortable } from './abort.js';
import { deferred } from './deferred.js';

export interface Claim {
  bytes: number;
  /** Who is asking. A party's further claims must fit half of the capacity, so that it cannot shut out the others. */
  party?: string;
  onGranted(): void;
}

export class ByteSemaphore {
  readonly #waiting = new Set<Claim>();
  readonly #granted = new Set<Claim>();
  readonly #heldBytes = new Map<string, number>();
  #usedBytes = 0;

  constructor(private readonly capacityBytes: number) {}

  claim(claim: Claim): void {
    this.#waiting.add(claim);
    this.#grant();
  }

  release(claim: Claim): void {
    this.#waiting.delete(claim);
    if (this.#granted.delete(claim)) this.#count(claim, -claim.bytes);
    this.#grant();
  }

  #count({ party }: Claim, bytes: number): void {
    this.#usedBytes += bytes;
    if (party === undefined) return;
    const heldBytes = (this.#heldBytes.get(party) ?? 0) + bytes;
    if (heldBytes > 0) this.#heldBytes.set(party, heldBytes);
    else this.#heldBytes.delete(party);
  }

  #grant(): void {
    const passedOver = new Set<string | undefined>();
    for (const claim of this.#waiting) {
      const heldBytes = claim.party === undefined ? 0 : (this.#heldBytes.get(claim.party) ?? 0);
      if (heldBytes > 0 && heldBytes + claim.bytes > this.capacityBytes / 2)
        passedOver.add(claim.party);
      if (passedOver.has(claim.party)) continue;

      if (this.#usedBytes > 0 && this.#usedBytes + claim.bytes > this.capacityBytes) return;
      this.#waiting.delete(claim);
      this.#granted.add(claim);
      this.#count(claim, claim.bytes);
      claim.onGranted();
    }
  }
}

/** Runs `work` once there is room for it. */
export async function withBytes<T>(
  semaphore: ByteSemaphore,
  bytes: number,
  signal: AbortSignal,
  work: () => Promise<T>,
): Promise<T> {
  const granted = deferred();
  const claim = { bytes, onGranted: granted.resolve };
  semaphore.claim(claim);
  try {
    await abortable(granted.promise, signal);
    return await work();
  } finally {
    semaphore.release(claim);
  }
}
