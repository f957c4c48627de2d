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

/**
 * Finds the local files whose bytes the cluster is not known to keep, in a history or in the trash. A file that has been
 * seen in a listing is looked for by its version. One that has only been sent has no version yet, and is looked for by its hash.
 */
export class LastCopies {
  /** In hex, of the files that the remote folder has now. */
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

  /** What the cluster has at the file's path, if that is the entry that it was synced with. */
  #entryOf({ key, known }: DisplacedFile): Entry | undefined {
    const entry = this.round.wanted.get(key)?.entry;
    return entry && known.entry?.equals(entry.id) ? entry : undefined;
  }

  /** Its entry has other bytes and no later change. Its version then proves nothing: release 0.1.0 records the old one for an edit that it has sent. */
  #hasGoneBack(file: DisplacedFile): boolean {
    const entry = this.#entryOf(file);
    return entry !== undefined && entry.slot <= file.known.slot;
  }

  /** Looks in the remote folder, and in the histories of the file's entry and of its path. */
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
   * For a file whose last synced version the cluster lacks: whether it may have dropped that for a newer one. If the history
   * has no gap it has not, and has gone back to before that version, as after a restore from a backup.
   */
  async #isPruned(file: DisplacedFile): Promise<boolean> {
    const { remote, signal } = this.round;
    const entry = this.#entryOf(file);
    if (!entry) return false;
    const kept = await versions(remote.session, `uuid:${formatUuid(entry.id)}`, signal);
    return kept.length !== kept.at(-1)?.version;
  }
}
