/**
 * Notices files that another program adds to a folder or removes from it. It keeps a count and a sum of the names'
 * hashes. The shard store owns it and reports its own changes, so any other difference was made from outside. A folder
 * that has not changed costs one `stat` to check.
 */
import { readdir, stat } from 'node:fs/promises';
import { sep } from 'node:path';
import { errnoOf } from '../../base/errors.js';

/** File systems keep times this coarsely, so a folder with a more recent time could change again and keep that time. */
const TIME_GRAIN_MS = 2500;
const UNREACHABLE = 'unreachable';

/** `lost`: files that were there are gone, or cannot be reached. */
export type FolderChange = 'none' | 'gained' | 'lost';

export class FolderTally {
  #count = 0;
  #sum = 0;
  /** The folder's identity and times when it was last listed. */
  #stamp: string | undefined;
  #changesBegun = 0;
  #changesEnded = 0;

  constructor(
    readonly path: string,
    private readonly counts: (name: string) => boolean,
  ) {}

  /** Runs one of the owner's changes, which must call `add` or `drop` before it ends. */
  async during<T>(change: () => Promise<T>): Promise<T> {
    this.#changesBegun++;
    try {
      return await change();
    } finally {
      this.#changesEnded++;
    }
  }

  add(name: string): void {
    this.#count++;
    this.#sum = (this.#sum + hashOf(name)) | 0;
  }

  drop(name: string): void {
    this.#count--;
    this.#sum = (this.#sum - hashOf(name)) | 0;
  }

  /**
   * Compares the folder with the tally, and then resets the tally to what is there. `names` is empty if no listing was
   * used.
   */
  async compare(): Promise<{ change: FolderChange; names: string[] }> {
    const endedBefore = this.#changesEnded;
    const stamp = await this.#readStamp();
    const isKnown = stamp === UNREACHABLE ? this.#count === 0 : stamp && stamp === this.#stamp;
    if (isKnown) return { change: 'none', names: [] };
    const names = await readdir(`${this.path}${sep}.`).catch(rethrowIfOutOfResources);
    // The listing may or may not show a change that was under way, so the next one decides.
    if (this.#changesBegun !== endedBefore) return { change: 'none', names: [] };
    this.#stamp = names && stamp;
    const count = this.#count;
    const sum = this.#sum;
    this.#count = 0;
    this.#sum = 0;
    for (const name of names ?? []) if (this.counts(name)) this.add(name);
    const isSame = this.#count === count && this.#sum === sum;
    return {
      change: isSame ? 'none' : this.#count > count ? 'gained' : 'lost',
      names: names ?? [],
    };
  }

  /** The folder's identity and times. Undefined while its last change is too recent for the times to be relied on. */
  async #readStamp(): Promise<string | undefined> {
    // With the trailing dot, the call also fails for a folder that may not be entered.
    const found = await stat(`${this.path}${sep}.`).catch(rethrowIfOutOfResources);
    if (!found) return UNREACHABLE;
    const { dev, ino, mtimeMs, ctimeMs } = found;
    const isYoung = Math.abs(Date.now() - ctimeMs) < TIME_GRAIN_MS;
    return isYoung ? undefined : `${dev} ${ino} ${mtimeMs} ${ctimeMs}`;
  }
}

/** A process that is out of descriptors or memory has learned nothing about the folder. */
function rethrowIfOutOfResources(error: unknown): undefined {
  if (/^(EMFILE|ENFILE|ENOMEM)$/.test(errnoOf(error) ?? '')) throw error;
  return undefined;
}

/** 32-bit FNV-1a. */
function hashOf(name: string): number {
  let hash = 0x811c9dc5;
  for (let at = 0; at < name.length; at++) hash = Math.imul(hash ^ name.charCodeAt(at), 0x01000193);
  return hash;
}
