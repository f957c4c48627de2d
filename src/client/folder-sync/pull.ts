import {
  existsSync,
  lstatSync,
  mkdirSync,
  readdirSync,
  renameSync,
  rmSync,
  unlinkSync,
} from 'node:fs';
import { basename, dirname, join } from 'node:path';
import { throwIfAborted } from '../../base/abort.js';
import { LanStoreError, present } from '../../base/errors.js';
import { blake3, createHasher, type Hasher } from '../../base/hash.js';
import { formatUuid } from '../../base/ids.js';
import { plural } from '../../base/units.js';
import { syncFolderNow } from '../../persist/durable-file.js';
import { PAGE_ITEMS } from '../../protocol/calls.js';
import { cannotRead, rangeIn, type WantedContent } from '../download.js';
import { isBare, type Listed } from '../listing.js';
import { breather } from '../local/breather.js';
import { localFailure } from '../local/failures.js';
import { resumptionOf } from '../local/resume.js';
import { hashFileNow } from '../local/source-file.js';
import { isTemporary, TargetFile } from '../local/target-file.js';
import { makeSymlink } from '../local/target-tree.js';
import { isAmong, parentKey } from './base.js';
import { remotePathOf, type Round } from './round.js';
import { ASIDE, type LocalThing, lookAt, marksOf } from './scan.js';

/** Makes the local folder like the remote one. It replaces and removes only what is in the cluster as it is now. */

interface WantedFile extends WantedContent {
  key: string;
  local: string;
  file: Listed;
  partial?: string | undefined;
}

class LocalChange extends Error {}

export class Pull {
  /** The user has changed something meanwhile, which another round has to send. */
  hasMetChange = false;
  /** What is not as the cluster has it when this ends. */
  readonly #behind = new Set<string>();
  /** Local folders whose names have changed, and must be durable before the base says so. */
  readonly #touched = new Set<string>();
  readonly #breathe: () => Promise<void>;

  constructor(
    private readonly round: Round,
    private readonly wanted: Map<string, Listed>,
  ) {
    this.#breathe = breather(round.remote.session.clock);
    for (const [key, { entry }] of wanted)
      if (isBare(entry) || entry.outside || isTemporary(entry.name) || key === `/${ASIDE}`)
        round.held.add(key);
  }

  async run(): Promise<void> {
    const { base, things, held } = this.round;
    base.setPulling(true);
    try {
      const doomed = [...things].filter(
        ([key, { type }]) =>
          key !== '' &&
          base.items.has(key) &&
          this.wanted.get(key)?.entry.type !== type &&
          !isAmong(key, held),
      );
      await this.#makeFolders();
      await this.#reuse(doomed);
      await this.#setAsideLastCopies(doomed);
      for (const [key, thing] of doomed.reverse())
        await this.#attempt(key, thing.local, () => this.#remove(key, thing));
      await this.#makeFolders();
      await this.#fetch(this.#files());
      this.#noteFolders();
    } finally {
      for (const folder of this.#touched) if (existsSync(folder)) syncFolderNow(folder);
      base.save();
      base.setPulling(false);
    }
  }

  /** Undefined if its folder is not there. */
  #placeOf(key: string, { entry: { name } }: Listed): string | undefined {
    const { things, held } = this.round;
    const folder = things.get(parentKey(key));
    return key !== '' && folder?.type === 'directory' && !isAmong(key, held)
      ? (things.get(key)?.local ?? join(folder.local, name))
      : undefined;
  }

  async #makeFolders(): Promise<void> {
    for (const [key, listed] of this.wanted) {
      const local =
        listed.entry.holds && !this.round.things.has(key) ? this.#placeOf(key, listed) : undefined;
      if (local !== undefined && !this.#collides(key))
        await this.#attempt(key, local, () => {
          mkdirSync(local);
          this.#agree(key, local, listed, null);
        });
    }
  }

  /** A file that has only been moved is not fetched again. */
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
      const [from, local] = [byHash.get(blake3?.toString('hex') ?? ''), this.#placeOf(key, listed)];
      const source = from === undefined ? undefined : things.get(from);
      if (
        !blake3 ||
        from === undefined ||
        source?.executable !== Number(executable) ||
        local === undefined ||
        things.has(key) ||
        this.#collides(key)
      )
        continue;
      await this.#attempt(key, local, () => {
        this.#checkUntouched(from, source.local);
        this.#checkUntouched(key, local);
        renameSync(source.local, local);
        this.#forget(from, source.local);
        this.#agree(key, local, listed, blake3);
      });
    }
  }

  /** What has been removed so long ago that the trash has let it go. */
  async #setAsideLastCopies(doomed: [string, LocalThing][]): Promise<void> {
    const { remote, base, things, signal } = this.round;
    const files = doomed.flatMap(([key, thing]) => {
      const version = things.has(key) && thing.size > 0 && base.items.get(key)?.version;
      return version ? { key, thing, version } : [];
    });
    const aside = join(present(things.get('')).local, ASIDE);
    let count = 0;
    while (files.length > 0) {
      const page = files.splice(0, PAGE_ITEMS);
      const { areKept } = await remote.session.link.askLeader(
        'checkVersions',
        { versions: page.map(({ version }) => version) },
        signal,
      );
      for (const {
        key,
        thing: { local, path },
        version,
      } of page.filter((_, at) => !areKept[at])) {
        const isMoved = await this.#attempt(key, local, () => {
          const target = existsSync(aside + path)
            ? `${aside}${path}.${formatUuid(version)}`
            : aside + path;
          mkdirSync(dirname(target), { recursive: true });
          this.#checkUntouched(key, local);
          renameSync(local, target);
          this.#touched.add(dirname(target));
          this.#forget(key, local);
        });
        if (isMoved) count++;
        else this.round.held.add(key);
      }
    }
    if (count > 0)
      remote.session.warn(
        `${plural(count, 'file')} had been removed elsewhere, and the trash has none of that any more. Your copies are in ${aside}.`,
      );
  }

  #remove(key: string, { type, local }: LocalThing): void {
    if (!this.round.things.has(key) || this.round.held.has(key)) return;
    if (type !== 'directory') {
      this.#checkUntouched(key, local);
      unlinkSync(local);
    } else if (readdirSync(local).every(isTemporary)) rmSync(local, { recursive: true });
    else {
      // What is left in it is new, and is sent with it the next time.
      this.round.base.set(key, undefined);
      throw new LocalChange();
    }
    this.#forget(key, local);
    this.round.tally.counts.received++;
  }

  /** Makes all that has no content on the way, and yields the rest. */
  async *#files(): AsyncGenerator<WantedFile> {
    const { base, things, signal } = this.round;
    for (const [key, file] of this.wanted) {
      const { entry } = file;
      const [local, known, thing] = [
        this.#placeOf(key, file),
        base.items.get(key),
        things.get(key),
      ];
      if (entry.holds) continue;
      if (
        local === undefined ||
        (thing && (thing.type !== entry.type || !known)) ||
        (!thing && this.#collides(key))
      ) {
        this.#behind.add(key);
        continue;
      }
      const { version, target = null } = entry;
      const hasContent =
        thing &&
        known &&
        (version
          ? version.blake3
            ? known.hash?.equals(version.blake3)
            : known.hash && known.version?.equals(version.id) && known.slot === entry.slot
          : known.target === target);
      const hasMode =
        !version ||
        thing?.executable === Number(version.executable) ||
        known?.version?.equals(version.id);
      if (hasContent && hasMode)
        base.set(key, {
          ...known,
          entry: entry.id,
          version: version?.id ?? null,
          slot: entry.slot,
        });
      else if (version && entry.size > 0)
        yield {
          ...rangeIn(file),
          ...(version.blake3 && (await resumptionOf(local, entry.size, version.blake3, signal))),
          key,
          local,
          file,
        };
      else
        await this.#attempt(key, local, () => {
          if (version)
            this.#open({ local, file, start: 0 }).finish(() => this.#checkUntouched(key, local));
          else {
            this.#checkUntouched(key, local);
            makeSymlink(local, present(target), entry.mtimeMs);
          }
          this.#agree(key, local, file, version ? blake3(Buffer.alloc(0)) : null);
        });
    }
  }

  async #fetch(files: AsyncIterable<WantedFile>): Promise<void> {
    const { remote, tally, signal } = this.round;
    let writing: { wanted: WantedFile; file?: TargetFile; hasher?: Hasher } | undefined;
    try {
      for await (const piece of remote.read(files, { signal, borrows: true })) {
        const { wanted } = piece;
        const { key, local } = wanted;
        if (writing?.wanted === wanted && !writing.file) continue;
        const now = (writing =
          writing?.wanted === wanted
            ? writing
            : { wanted, hasher: wanted.blake3 ? undefined : createHasher() });
        const isWell = await this.#attempt(key, local, async () => {
          now.file ??= this.#open(wanted);
          if ('error' in piece)
            throw cannotRead(remotePathOf(this.round, wanted.file.path), piece.error);
          await now.file.write(piece.data);
          for (const part of piece.data) {
            now.hasher?.update(part);
            tally.advance(part.length);
          }
          if (!piece.isLast) return;
          now.file.finish(() => this.#checkUntouched(key, local));
          now.file = undefined;
          this.#agree(key, local, wanted.file, wanted.blake3 ?? present(now.hasher).digestBuffer());
        });
        if (isWell) continue;
        if ('error' in piece && piece.error.code !== 'corrupt') now.file?.suspend();
        else now.file?.discard();
        now.file = undefined;
      }
    } finally {
      writing?.file?.suspend();
    }
  }

  #open({
    local,
    file: { entry },
    partial,
    start,
  }: Pick<WantedFile, 'local' | 'file' | 'partial' | 'start'>): TargetFile {
    return new TargetFile(
      local,
      { mtimeMs: entry.mtimeMs, executable: present(entry.version).executable },
      { partial, start, isDurable: true },
    );
  }

  /** A folder's slot says that the user has had all that was in it, so it moves on only if they have. */
  #noteFolders(): void {
    const { base, things, held } = this.round;
    const incomplete = new Set<string>();
    for (let key of [
      ...this.#behind,
      ...held,
      ...[...this.wanted.keys()].filter((one) => !things.has(one)),
    ])
      for (; !incomplete.has(key); key = key === '' ? key : parentKey(key)) incomplete.add(key);
    for (const [key, { entry }] of this.wanted) {
      const [thing, known] = [things.get(key), base.items.get(key)];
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

  /** On a disk that ignores case, its name is another's. */
  #collides(key: string): boolean {
    const local = present(this.#placeOf(key, present(this.wanted.get(key))));
    if (
      !lstatSync(local, { throwIfNoEntry: false }) ||
      readdirSync(dirname(local)).includes(basename(local))
    )
      return false;
    if (
      !this.#behind.has(key) &&
      [...this.wanted.keys()].some(
        (other) => other !== key && other.toLowerCase() === key.toLowerCase(),
      )
    )
      this.round.tally.leaveOut(
        local,
        new LanStoreError(
          'exists',
          `Cannot write ${local}: on this disk its name collides with another.`,
        ),
      );
    this.#behind.add(key);
    return true;
  }

  /** Throws unless the path holds what the base says, or nothing where the scan found nothing. */
  #checkUntouched(key: string, local: string): void {
    const [before, known] = [this.round.things.get(key), this.round.base.items.get(key)];
    if (!before) {
      if (lstatSync(local, { throwIfNoEntry: false })) throw new LocalChange();
      return;
    }
    const now = lookAt(local, before.path);
    if (now?.type !== before.type || now.stamp !== before.stamp || now.target !== known?.target)
      throw new LocalChange();
    if (now.type === 'file' && known.stamp !== now.stamp && !known.hash?.equals(hashFileNow(local)))
      throw new LocalChange();
  }

  #agree(key: string, local: string, { path, entry }: Listed, hash: Buffer | null): void {
    const thing = lookAt(local, path);
    if (!thing) throw new LocalChange();
    // A write since it got its name would have changed its time.
    const isFresh =
      thing.type === 'file' &&
      (thing.mtimeMs !== entry.mtimeMs ||
        thing.size !== entry.size ||
        Math.abs(Date.now() - thing.mtimeMs) < 3000);
    this.round.things.set(key, thing);
    this.round.base.set(key, {
      ...marksOf({ ...thing, isFresh }),
      hash,
      entry: entry.id,
      version: entry.version?.id ?? null,
      slot: entry.holds ? 0 : entry.slot,
    });
    this.#touched.add(dirname(local));
    this.round.tally.counts.received++;
  }

  #forget(key: string, local: string): void {
    this.round.things.delete(key);
    this.round.base.set(key, undefined);
    this.#touched.add(dirname(local));
  }

  /** False if it has failed. With the disk full, the rest would fail too. */
  async #attempt(key: string, local: string, work: () => void | Promise<void>): Promise<boolean> {
    await this.#breathe();
    throwIfAborted(this.round.signal);
    try {
      await work();
      return true;
    } catch (error) {
      const failure = localFailure('write', local, error);
      if (failure.code === 'no-space') throw failure;
      this.#behind.add(key);
      if (error instanceof LocalChange) this.hasMetChange = true;
      else this.round.tally.leaveOut(local, failure);
      return false;
    }
  }
}
