/**
 * Before a pull replaces or removes local files, finds those whose bytes the cluster is not known to keep in a
 * history or in the trash. A `LastCopies` lives for one pull, and only reads.
 *
 * A file that has been seen in a listing is looked for by its version. One that has only been sent has no version
 * yet, and is looked for by its hash.
 */
import { formatUuid, parseUuidPath } from '../../../base/ids.js';
import { PAGE_ITEMS } from '../../../protocol/calls/declare.js';
import type { Entry } from '../../../protocol/records.js';
import { versions } from '../../files/history.js';
import type { SyncedItem } from './sync-base.js';
import { remotePathOf, type PullRound, versionsIfAny } from './round.js';
import type { ScannedItem } from './scan.js';

/** A local file that a pull is about to replace or remove. */
export interface DisplacedFile {
  key: string;
  item: ScannedItem;
  known: SyncedItem;
}

export class LastCopies {
  /** The hashes, in hex, of the files that the remote folder has now. */
  #listedHashes: Set<string> | undefined;

  constructor(private readonly round: PullRound) {}

  async *among(files: DisplacedFile[]): AsyncGenerator<DisplacedFile> {
    const listed: { file: DisplacedFile; version: Buffer }[] = [];
    for (const file of files) {
      const { version } = file.known;
      if (version && !this.#hasGoneBack(file)) listed.push({ file, version });
      else if (!(await this.#keepsBytesOf(file))) yield file;
    }
    while (listed.length > 0) {
      const page = listed.splice(0, PAGE_ITEMS);
      const areKept = await this.#areKept(page.map(({ version }) => version));
      for (const [at, { file }] of page.entries())
        if (!areKept[at] && !(await this.#isPruned(file))) yield file;
    }
  }

  async #areKept(ids: Buffer[]): Promise<boolean[]> {
    const { remote, signal } = this.round;
    return (await remote.session.link.askLeader('checkVersions', { versions: ids }, signal))
      .areKept;
  }

  /** The entry at the file's remote path, if that is the entry that the file was synced with. */
  #entryOf({ key, known }: DisplacedFile): Entry | undefined {
    const entry = this.round.wanted.get(key)?.entry;
    return entry && known.entry?.equals(entry.id) ? entry : undefined;
  }

  /**
   * Whether the remote entry has other bytes but no later change. The recorded version then proves nothing: release
   * 0.1.0 records the old one for an edit that it has sent.
   */
  #hasGoneBack(file: DisplacedFile): boolean {
    const entry = this.#entryOf(file);
    return entry !== undefined && entry.slot <= file.known.slot;
  }

  /** Looks for the file's hash in the remote folder, and in the histories of the file's entry and of its path. */
  async #keepsBytesOf({ item, known }: DisplacedFile): Promise<boolean> {
    const hash = known.hash?.toString('hex');
    if (hash === undefined) return false;
    this.#listedHashes ??= new Set(
      [...this.round.wanted.values()].flatMap(({ entry: { version, outside } }) =>
        version?.blake3 && !outside ? version.blake3.toString('hex') : [],
      ),
    );
    if (this.#listedHashes.has(hash)) return true;
    const targets = [remotePathOf(this.round, item.path)];
    if (known.entry) targets.unshift(`uuid:${formatUuid(known.entry)}`);
    for (const target of targets) {
      const history = await versionsIfAny(this.round, target);
      const same = history.findLast(({ blake3 }) => blake3 === hash);
      const id = same && parseUuidPath(`uuid:${same.id}`);
      // Only the leader's word counts, and what the trash has let go may still be listed.
      if (id && (await this.#areKept([id])).includes(true)) return true;
    }
    return false;
  }

  /**
   * Whether a synced version that the cluster lacks may have been pruned in favour of a newer one. A history without
   * a gap has not been pruned: it has gone back to before that version, as after a restore from a backup.
   */
  async #isPruned(file: DisplacedFile): Promise<boolean> {
    const { remote, signal } = this.round;
    const entry = this.#entryOf(file);
    if (!entry) return false;
    const kept = await versions(remote.session, `uuid:${formatUuid(entry.id)}`, signal);
    return kept.length !== kept.at(-1)?.version;
  }
}
