/**
 * The second half of a round: makes the local folder like the remote one. A `Pull` lives for that round.
 *
 * It replaces or removes a local file only if the file is as the base records it. One whose bytes the cluster no
 * longer keeps is set aside first. The base is saved however the pull ends.
 */
import { existsSync, mkdirSync, readdirSync, renameSync, rmSync, unlinkSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { present } from '../../../base/errors.js';
import { plural } from '../../../base/values/units.js';
import { isStubFolder } from '../../backend/entries.js';
import { makeFolders, syncPathNow } from '../../files/local/durability.js';
import { localFailure } from '../../files/local/failures.js';
import { checkLocalName } from '../../files/local/target-tree.js';
import { isTemporary } from '../../files/local/temporary.js';
import { hasContentOf, isAmong, isBelow, parentKey } from './sync-base.js';
import { LastCopies } from './last-copies.js';
import { Moves } from './moves.js';
import { PullFiles } from './pull-files.js';
import { LocalChange, PullState } from './pull-state.js';
import { type PullRound, saveBase } from './round.js';
import { ASIDE_FOLDER, type ScannedItem, diskFieldsOf } from './scan.js';

/** One rename may free the name for another, as in a chain of backups. What is left after these passes is fetched. */
const MAX_RENAME_PASSES = 4;
/** A file that is set aside under a taken name gets this much of its hash as a suffix. */
const ASIDE_HASH_BYTES = 16;

export class Pull {
  readonly #state: PullState;
  readonly #moves: Moves;

  constructor(private readonly round: PullRound) {
    this.#state = new PullState(round);
    for (const [key, { entry }] of round.wanted)
      if (
        isStubFolder(entry) ||
        entry.outside ||
        isTemporary(entry.name) ||
        key === `/${ASIDE_FOLDER}`
      )
        round.skipped.add(key);
      else if (key !== '') this.#checkName(key, entry.name);
    this.#moves = new Moves(round);
  }

  #checkName(key: string, name: string): void {
    const { onDisk, skipped, tracker } = this.round;
    const folder = present(onDisk.get('')).local + parentKey(key);
    try {
      checkLocalName(folder, name);
    } catch (error) {
      if (!isAmong(key, skipped))
        tracker.leaveOut(`${folder}/${name}`, localFailure('write', folder, error));
      skipped.add(key);
    }
  }

  /** Returns whether the user has changed something meanwhile, which another round has to send. */
  async run(): Promise<boolean> {
    const { base, onDisk, skipped, wanted } = this.round;
    const files = new PullFiles(this.round, this.#state, this.#moves);
    base.setPulling(true);
    try {
      for (let pass = 1; (await this.#arrange(true)) && pass < MAX_RENAME_PASSES; pass++);
      await this.#applyPermissions(false);
      await saveBase(this.round, { syncsFiles: false });
      const obsolete = [...onDisk].filter(
        ([key, { type }]) =>
          key !== '' &&
          base.items.has(key) &&
          wanted.get(key)?.entry.type !== type &&
          !isAmong(key, skipped),
      );
      await this.#reuse(obsolete);
      await this.#setAsideLastCopies([...obsolete, ...this.#outdated()]);
      for (const [key, item] of obsolete.sort(([a], [b]) => b.length - a.length))
        await this.#state.attempt(key, item.local, () => this.#remove(key, item));
      await this.#arrange(false);
      await files.run();
      await this.#applyPermissions(true);
      this.#recordFolders();
    } finally {
      await saveBase(this.round, { syncsFiles: false });
      base.setPulling(false);
    }
    files.removeStalePartials();
    return this.#state.hasMetChange;
  }

  /**
   * Makes the missing folders and, with `renames`, renames what has been moved. Returns whether it has renamed
   * anything.
   */
  async #arrange(renames: boolean): Promise<boolean> {
    let hasRenamed = false;
    for (const [key, listed] of this.round.wanted) {
      const local = this.round.onDisk.has(key) ? undefined : this.#state.localPathOf(key, listed);
      const from = renames && local !== undefined ? this.#moves.sourceOf(key) : undefined;
      if (local === undefined || (from === undefined && !listed.entry.holds)) continue;
      if (this.#state.refused.has(key) || this.#state.collides(key)) continue;
      await this.#state.attempt(key, local, () => {
        if (from !== undefined && this.#rename(from, key, { local, path: listed.path }))
          hasRenamed = true;
        else if (listed.entry.holds) {
          mkdirSync(local, (this.#moves.permissionsFor(key)?.mode ?? 0o777) | 0o700);
          this.#state.recordSynced(key, local, listed, null);
        }
      });
    }
    return hasRenamed;
  }

  /** Returns false if the disk cannot do the rename, as when the target is on another drive. */
  #rename(from: string, to: string, place: { local: string; path: string }): boolean {
    const source = present(this.round.onDisk.get(from));
    this.#state.checkUntouched(from, source.local);
    this.#state.checkUntouched(to, place.local);
    try {
      renameSync(source.local, place.local);
    } catch {
      return false;
    }
    this.#moves.recordRename(from, to, place);
    this.round.tracker.counts.received++;
    return true;
  }

  async #applyPermissions(isFinal: boolean): Promise<void> {
    const { onDisk, skipped } = this.round;
    for (const key of this.#moves.unrenamed()) {
      const item = onDisk.get(key);
      if (item && !isAmong(key, skipped) && !this.#state.behind.has(key))
        await this.#state.attempt(key, item.local, () =>
          this.#moves.applyPermissions(key, isFinal),
        );
    }
  }

  /** Renames obsolete files whose content is wanted under another name, so that it need not be fetched. */
  async #reuse(obsolete: [string, ScannedItem][]): Promise<void> {
    const { base, onDisk } = this.round;
    const byHash = new Map<string, string>();
    for (const [key] of obsolete) {
      const hash = base.items.get(key)?.hash;
      if (hash) byHash.set(hash.toString('hex'), key);
    }
    for (const [key, listed] of byHash.size > 0 ? this.round.wanted : []) {
      const { blake3, executable } = listed.entry.version ?? {};
      const from = byHash.get(blake3?.toString('hex') ?? '');
      const local = this.#state.localPathOf(key, listed);
      const source = from === undefined ? undefined : onDisk.get(from);
      if (
        !blake3 ||
        from === undefined ||
        source?.executable !== Number(executable) ||
        local === undefined ||
        onDisk.has(key) ||
        this.#moves.permissionsFor(key) ||
        this.#state.collides(key)
      )
        continue;
      await this.#state.attempt(key, local, () => {
        this.#state.checkUntouched(from, source.local);
        this.#state.checkUntouched(key, local);
        renameSync(source.local, local);
        this.#state.forget(from);
        this.#state.recordSynced(key, local, listed, blake3);
      });
    }
  }

  /** The files that another content is to replace, be it of the same entry or of another. */
  #outdated(): [string, ScannedItem][] {
    const { base, onDisk, skipped, wanted } = this.round;
    return [...onDisk].filter(([key, { type }]) => {
      const known = base.items.get(key);
      const entry = wanted.get(key)?.entry;
      if (type !== 'file' || !known || !entry?.version) return false;
      return !hasContentOf(known, entry) && !isAmong(key, skipped);
    });
  }

  /** Moves aside those of the displaced files whose bytes the cluster has neither in a history nor in the trash. */
  async #setAsideLastCopies(going: [string, ScannedItem][]): Promise<void> {
    const { remote, base, onDisk, skipped } = this.round;
    const files = going.flatMap(([key, item]) => {
      const known = base.items.get(key);
      return known && onDisk.has(key) && item.type === 'file' && item.size > 0
        ? { key, item, known }
        : [];
    });
    const aside = join(present(onDisk.get('')).local, ASIDE_FOLDER);
    let count = 0;
    for await (const { key, item, known } of new LastCopies(this.round).among(files)) {
      const isMoved = await this.#state.attempt(key, item.local, () => {
        let target = aside + item.path;
        if (existsSync(target))
          target += `.${present(known.hash).toString('hex', 0, ASIDE_HASH_BYTES)}`;
        const made = makeFolders(dirname(target));
        this.#state.checkUntouched(key, item.local);
        renameSync(item.local, target);
        this.#state.forget(key);
        for (const folder of [dirname(target), ...made]) syncPathNow(folder);
      });
      if (isMoved) count++;
      else skipped.add(key);
    }
    if (count > 0)
      remote.session.warn(
        `${plural(count, 'file')} had been removed or put back elsewhere, and the cluster does not have what you had. Your copies are in ${aside}.`,
      );
  }

  #remove(key: string, { type, local }: ScannedItem): void {
    if (!this.round.onDisk.has(key) || this.round.skipped.has(key)) return;
    if (type !== 'directory') {
      this.#state.checkUntouched(key, local);
      unlinkSync(local);
    } else if (readdirSync(local).every(isTemporary)) rmSync(local, { recursive: true });
    // The disk has refused to remove something in the folder, so a later round tries again.
    else if ([...this.#state.refused].some((other) => isBelow(other, key))) return;
    else {
      // What is left in the folder is new, and the next round sends it with the folder.
      this.round.base.set(key, undefined);
      throw new LocalChange();
    }
    this.#state.forget(key);
    this.round.tracker.counts.received++;
  }

  /**
   * Records the folders in the base. A folder's slot says that the user has had all that was in it, so it advances
   * only if the pull left nothing behind there.
   */
  #recordFolders(): void {
    const { base, onDisk, skipped, wanted } = this.round;
    const incomplete = new Set<string>();
    const absent = [...wanted.keys()].filter((key) => !onDisk.has(key));
    for (let key of [...this.#state.behind, ...skipped, ...absent])
      for (; !incomplete.has(key); key = key === '' ? key : parentKey(key)) incomplete.add(key);
    for (const [key, { entry }] of wanted) {
      const item = onDisk.get(key);
      const known = base.items.get(key);
      if (!entry.holds || item?.type !== 'directory') continue;
      if (key !== '' && (!known || isAmong(key, skipped))) continue;
      const earlierSlot = known?.entry?.equals(entry.id) ? known.slot : 0;
      const slot = incomplete.has(key) ? earlierSlot : entry.slot;
      base.set(key, { ...diskFieldsOf(item), hash: null, entry: entry.id, version: null, slot });
    }
  }
}
