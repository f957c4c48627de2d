/**
 * Writes the files and symlinks that a pull finds missing or outdated, once their folders are in place.
 *
 * A `PullFiles` lives for one pull. A file gets its name only when it is whole and synced, and only if the user has
 * not touched that name since the scan.
 */
import { statfsSync } from 'node:fs';
import { dirname } from 'node:path';
import { LanStoreError, present } from '../../../base/errors.js';
import { blake3, createHasher, type Hasher } from '../../../base/hash.js';
import { MIB } from '../../../base/limits.js';
import { formatSize } from '../../../base/values/units.js';
import { cannotRead, rangeIn, type WantedContent } from '../../backend/content.js';
import type { Listed } from '../../backend/entries.js';
import { isPartialOf, resumptionOf } from '../../files/local/resume.js';
import { TargetFile } from '../../files/local/target-file.js';
import { makeSymlink } from '../../files/local/target-tree.js';
import { removeTemporary } from '../../files/local/temporary.js';
import { hasContentOf } from './sync-base.js';
import type { Moves } from './moves.js';
import type { PullState } from './pull-state.js';
import { remotePathOf, type PullRound } from './round.js';

interface WantedFile extends WantedContent {
  key: string;
  local: string;
  file: Listed;
  partial?: string;
}

/** A larger file is fetched only after a check of the disk's free space. */
const MAX_UNCHECKED_BYTES = MIB;

export class PullFiles {
  /** The partial files that a later round can go on with. */
  readonly #partials = new Set<string>();

  constructor(
    private readonly round: PullRound,
    private readonly state: PullState,
    private readonly moves: Moves,
  ) {}

  run(): Promise<void> {
    return this.#fetch(this.#files());
  }

  /** Removes this pair's partial files that no wanted file can resume from. */
  removeStalePartials(): void {
    for (const path of this.round.temporaries)
      if (isPartialOf(this.round.owner, path) && !this.#partials.has(path)) removeTemporary(path);
  }

  /** Makes the symlinks and empty files, and yields the files whose content must be fetched. */
  async *#files(): AsyncGenerator<WantedFile> {
    const { base, onDisk, owner, signal } = this.round;
    for (const [key, file] of this.round.wanted) {
      const { entry } = file;
      const local = this.state.localPathOf(key, file);
      const known = base.items.get(key);
      const item = onDisk.get(key);
      if (entry.holds) continue;
      if (
        local === undefined ||
        (item && (item.type !== entry.type || !known)) ||
        (!item && this.state.collides(key))
      ) {
        this.state.behind.add(key);
        continue;
      }
      const { version, target } = entry;
      const hasContent = item && known && hasContentOf(known, entry);
      const hasMode =
        !version ||
        item?.executable === Number(version.executable) ||
        known?.version?.equals(version.id);
      if (hasContent && hasMode)
        base.set(key, {
          ...known,
          entry: entry.id,
          version: version?.id ?? null,
          slot: entry.slot,
        });
      else if (version && entry.size > 0) {
        const { blake3: hash } = version;
        const resumption = hash && (await resumptionOf(local, entry.size, hash, signal, owner));
        const wanted = { ...rangeIn(file), ...resumption, key, local, file };
        if (!(await this.state.attempt(key, local, () => checkSpace(wanted)))) continue;
        if (wanted.partial !== undefined) this.#partials.add(wanted.partial);
        yield wanted;
      } else
        await this.state.attempt(key, local, () => {
          const checkUntouched = (): void => this.state.checkUntouched(key, local);
          if (version) this.#open({ key, local, file, start: 0 }).finish(checkUntouched);
          else {
            checkUntouched();
            makeSymlink(local, present(target), entry.mtimeMs);
          }
          this.state.recordSynced(key, local, file, version ? blake3(Buffer.alloc(0)) : null);
        });
    }
  }

  async #fetch(files: AsyncIterable<WantedFile>): Promise<void> {
    const { remote, tracker, signal, onWaking } = this.round;
    let writing: { wanted: WantedFile; file?: TargetFile; hasher?: Hasher } | undefined;
    try {
      for await (const piece of remote.read(files, { signal, borrows: true, onWaking })) {
        const { wanted } = piece;
        const { key, local } = wanted;
        if (writing?.wanted !== wanted)
          writing = { wanted, hasher: wanted.blake3 ? undefined : createHasher() };
        else if (!writing.file) continue;
        const now = writing;
        const isWritten = await this.state.attempt(key, local, async () => {
          now.file ??= this.#open(wanted);
          if ('error' in piece)
            throw cannotRead(remotePathOf(this.round, wanted.file.path), piece.error);
          await now.file.write(piece.data);
          for (const part of piece.data) {
            now.hasher?.update(part);
            tracker.advance(part.length);
          }
          if (!piece.isLast) return;
          now.file.finish(() => this.state.checkUntouched(key, local));
          now.file = undefined;
          const hash = wanted.blake3 ?? present(now.hasher).digestBuffer();
          this.state.recordSynced(key, local, wanted.file, hash);
        });
        if (isWritten) continue;
        if ('error' in piece && piece.error.code !== 'corrupt') now.file?.suspend();
        else now.file?.discard();
        now.file = undefined;
      }
    } finally {
      writing?.file?.suspend();
    }
  }

  #open(wanted: Pick<WantedFile, 'key' | 'local' | 'file' | 'partial' | 'start'>): TargetFile {
    const { key, local, file, partial, start } = wanted;
    return new TargetFile(
      local,
      { mtimeMs: file.entry.mtimeMs, executable: present(file.entry.version).executable },
      { partial, start, isDurable: true, mode: this.moves.permissionsFor(key)?.mode },
    );
  }
}

/** Refuses a file that cannot fit, so that it takes no space from those that can. */
function checkSpace({ local, start, end }: WantedFile): void {
  if (end - start <= MAX_UNCHECKED_BYTES) return;
  const { blocks, bavail, bfree, bsize } = statfsSync(dirname(local));
  const freeBytes = (process.getuid?.() === 0 ? bfree : bavail) * bsize;
  // Some file systems do not tell their size.
  if (blocks > 0 && end - start > freeBytes)
    throw new LanStoreError(
      'no-space',
      `Cannot write ${local}: it needs ${formatSize(end - start)}, and the local disk has ${formatSize(freeBytes)} free.`,
    );
}
