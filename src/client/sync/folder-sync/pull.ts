import { existsSync, mkdirSync, readdirSync, renameSync, rmSync, unlinkSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { present } from '../../../base/errors.js';
import { plural } from '../../../base/values/units.js';
import { isBare, type Listed } from '../../files/listing.js';
import { makeFolders, syncPathNow } from '../../files/local/durability.js';
import { localFailure } from '../../files/local/failures.js';
import { checkLocalName } from '../../files/local/target-tree.js';
import { isTemporary } from '../../files/local/temporary.js';
import { hasContentOf, isAmong, isBelow, parentKey } from './base.js';
import { LastCopies } from './last-copies.js';
import { Moves } from './moves.js';
import { PullFiles } from './pull-files.js';
import { LocalChange, PullState } from './pull-state.js';
import { type Round, saveBase } from './round.js';
import { ASIDE, type LocalThing, marksOf } from './scan.js';

/** Makes the local folder like the remote one. It replaces and removes only what is in the cluster as it is now. */

/** One rename may free the name for another, as in a chain of backups. What is left after these passes is fetched. */
const MAX_RENAME_PASSES = 4;
/** A file that is set aside under a taken name gets this much of its hash as a suffix. */
const ASIDE_HASH_BYTES = 16;

export class Pull {
  readonly #state: PullState;
  readonly #moves: Moves;
  readonly #files: PullFiles;

  constructor(
    private readonly round: Round,
    private readonly wanted: Map<string, Listed>,
  ) {
    this.#state = new PullState(round, wanted);
    for (const [key, { entry }] of wanted)
      if (isBare(entry) || entry.outside || isTemporary(entry.name) || key === `/${ASIDE}`)
        round.held.add(key);
      else if (key !== '') this.#checkName(key, entry.name);
    this.#moves = new Moves(round, wanted);
    this.#files = new PullFiles(round, wanted, this.#state, this.#moves);
  }

  /** The user has changed something meanwhile, which another round has to send. */
  get hasMetChange(): boolean {
    return this.#state.hasMetChange;
  }

  /** The partial files that a later round can go on with. */
  get partials(): ReadonlySet<string> {
    return this.#files.partials;
  }

  #checkName(key: string, name: string): void {
    const { things, held, tally } = this.round;
    const folder = present(things.get('')).local + parentKey(key);
    try {
      checkLocalName(folder, name);
    } catch (error) {
      if (!isAmong(key, held))
        tally.leaveOut(`${folder}/${name}`, localFailure('write', folder, error));
      held.add(key);
    }
  }

  async run(): Promise<void> {
    const { base, things, held } = this.round;
    base.setPulling(true);
    try {
      for (let pass = 1; (await this.#arrange(true)) && pass < MAX_RENAME_PASSES; pass++);
      await this.#applyPermissions(false);
      await saveBase(this.round, { syncsFiles: false });
      const doomed = [...things].filter(
        ([key, { type }]) =>
          key !== '' &&
          base.items.has(key) &&
          this.wanted.get(key)?.entry.type !== type &&
          !isAmong(key, held),
      );
      await this.#reuse(doomed);
      await this.#setAsideLastCopies([...doomed, ...this.#outdated()]);
      for (const [key, thing] of doomed.sort(([a], [b]) => b.length - a.length))
        await this.#state.attempt(key, thing.local, () => this.#remove(key, thing));
      await this.#arrange(false);
      await this.#files.run();
      await this.#applyPermissions(true);
      this.#noteFolders();
    } finally {
      await saveBase(this.round, { syncsFiles: false });
      base.setPulling(false);
    }
  }

  /** Makes the missing folders, and renames what has been moved. True if it has renamed something. */
  async #arrange(renames: boolean): Promise<boolean> {
    let hasRenamed = false;
    for (const [key, listed] of this.wanted) {
      const local = this.round.things.has(key) ? undefined : this.#state.placeOf(key, listed);
      const from = renames && local !== undefined ? this.#moves.sourceOf(key) : undefined;
      if (local === undefined || (from === undefined && !listed.entry.holds)) continue;
      if (this.#state.refused.has(key) || this.#state.collides(key)) continue;
      await this.#state.attempt(key, local, () => {
        if (from !== undefined && this.#rename(from, key, { local, path: listed.path }))
          hasRenamed = true;
        else if (listed.entry.holds) {
          mkdirSync(local, (this.#moves.permissionsFor(key)?.mode ?? 0o777) | 0o700);
          this.#state.agree(key, local, listed, null);
        }
      });
    }
    return hasRenamed;
  }

  /** False if the disk cannot rename it, such as to another drive. */
  #rename(from: string, to: string, place: { local: string; path: string }): boolean {
    const source = present(this.round.things.get(from));
    this.#state.checkUntouched(from, source.local);
    this.#state.checkUntouched(to, place.local);
    try {
      renameSync(source.local, place.local);
    } catch {
      return false;
    }
    this.#moves.noteRenamed(from, to, place);
    this.round.tally.counts.received++;
    return true;
  }

  async #applyPermissions(isFinal: boolean): Promise<void> {
    const { things, held } = this.round;
    for (const key of this.#moves.unrenamed()) {
      const thing = things.get(key);
      if (thing && !isAmong(key, held) && !this.#state.behind.has(key))
        await this.#state.attempt(key, thing.local, () =>
          this.#moves.applyPermissions(key, isFinal),
        );
    }
  }

  /** A file whose content is here under a name that goes is not fetched again. */
  async #reuse(doomed: [string, LocalThing][]): Promise<void> {
    const { base, things } = this.round;
    const byHash = new Map(
      doomed.flatMap(([key]) => {
        const hash = base.items.get(key)?.hash;
        return hash ? [[hash.toString('hex'), key] as const] : [];
      }),
    );
    for (const [key, listed] of byHash.size > 0 ? this.wanted : []) {
      const { blake3, executable } = listed.entry.version ?? {};
      const from = byHash.get(blake3?.toString('hex') ?? '');
      const local = this.#state.placeOf(key, listed);
      const source = from === undefined ? undefined : things.get(from);
      if (
        !blake3 ||
        from === undefined ||
        source?.executable !== Number(executable) ||
        local === undefined ||
        things.has(key) ||
        this.#moves.permissionsFor(key) ||
        this.#state.collides(key)
      )
        continue;
      await this.#state.attempt(key, local, () => {
        this.#state.checkUntouched(from, source.local);
        this.#state.checkUntouched(key, local);
        renameSync(source.local, local);
        this.#state.forget(from);
        this.#state.agree(key, local, listed, blake3);
      });
    }
  }

  /** The files that another content is to replace, be it of the same entry or of another. */
  #outdated(): [string, LocalThing][] {
    const { base, things, held } = this.round;
    return [...things].filter(([key, { type }]) => {
      const known = base.items.get(key);
      const entry = this.wanted.get(key)?.entry;
      return (
        type === 'file' &&
        known &&
        entry?.version &&
        !hasContentOf(known, entry) &&
        !isAmong(key, held)
      );
    });
  }

  /** Of the files that are to go, those whose bytes the cluster has neither in a history nor in the trash. */
  async #setAsideLastCopies(going: [string, LocalThing][]): Promise<void> {
    const { remote, base, things, held } = this.round;
    const files = going.flatMap(([key, thing]) => {
      const known = base.items.get(key);
      return known && things.has(key) && thing.type === 'file' && thing.size > 0
        ? { key, thing, known }
        : [];
    });
    const aside = join(present(things.get('')).local, ASIDE);
    let count = 0;
    for await (const { key, thing, known } of new LastCopies(this.round, this.wanted).among(
      files,
    )) {
      const isMoved = await this.#state.attempt(key, thing.local, () => {
        let target = aside + thing.path;
        if (existsSync(target))
          target += `.${present(known.hash).toString('hex', 0, ASIDE_HASH_BYTES)}`;
        const made = makeFolders(dirname(target));
        this.#state.checkUntouched(key, thing.local);
        renameSync(thing.local, target);
        this.#state.forget(key);
        for (const folder of [dirname(target), ...made]) syncPathNow(folder);
      });
      if (isMoved) count++;
      else held.add(key);
    }
    if (count > 0)
      remote.session.warn(
        `${plural(count, 'file')} had been removed or put back elsewhere, and the cluster does not have what you had. Your copies are in ${aside}.`,
      );
  }

  #remove(key: string, { type, local }: LocalThing): void {
    if (!this.round.things.has(key) || this.round.held.has(key)) return;
    if (type !== 'directory') {
      this.#state.checkUntouched(key, local);
      unlinkSync(local);
    } else if (readdirSync(local).every(isTemporary)) rmSync(local, { recursive: true });
    // It goes once the disk lets its content go.
    else if ([...this.#state.refused].some((other) => isBelow(other, key))) return;
    else {
      // What is left in it is new, and is sent with it the next time.
      this.round.base.set(key, undefined);
      throw new LocalChange();
    }
    this.#state.forget(key);
    this.round.tally.counts.received++;
  }

  /** A folder's slot says that the user has had all that was in it, so it moves on only if they have. */
  #noteFolders(): void {
    const { base, things, held } = this.round;
    const incomplete = new Set<string>();
    for (let key of [
      ...this.#state.behind,
      ...held,
      ...[...this.wanted.keys()].filter((one) => !things.has(one)),
    ])
      for (; !incomplete.has(key); key = key === '' ? key : parentKey(key)) incomplete.add(key);
    for (const [key, { entry }] of this.wanted) {
      const thing = things.get(key);
      const known = base.items.get(key);
      if (
        !entry.holds ||
        thing?.type !== 'directory' ||
        (key !== '' && (!known || isAmong(key, held)))
      )
        continue;
      const slot = !incomplete.has(key)
        ? entry.slot
        : known?.entry?.equals(entry.id)
          ? known.slot
          : 0;
      base.set(key, { ...marksOf(thing), hash: null, entry: entry.id, version: null, slot });
    }
  }
}
