/**
 * The storage policies of folders. A policy holds for everything below its folder, down to a folder with one of its
 * own, and moves with the folder. Below protocol level 2 there are none.
 *
 * A change of policy moves no data. It is listed in `policy_changes` until the leader has reassigned the packs below
 * it (src/node/availability/policy-review.ts).
 */
import { LanStoreError } from '../../base/errors.js';
import type { Sql } from '../../persist/sqlite/sql.js';
import { DEFAULT_POLICY, MAX_POLICIES, type StoragePolicy } from '../../protocol/availability.js';
import type { ProtocolLevel } from '../cluster/protocol-level.js';
import { ROOT_FOLDER } from '../schema.js';
import type { Tree } from './tree.js';

export interface PolicyRow extends StoragePolicy {
  entry: number;
}

export class Policies {
  constructor(
    private readonly sql: Sql,
    private readonly tree: Tree,
    private readonly level: ProtocolLevel,
  ) {}

  get isEmpty(): boolean {
    return this.level.current < 2 || !this.sql.has('SELECT 1 FROM policies');
  }

  /** Including those of folders in the trash. */
  all(): PolicyRow[] {
    if (this.level.current < 2) return [];
    return this.sql.all('SELECT entry, available, margin FROM policies ORDER BY entry');
  }

  /** Those of the folders that are not in the trash. */
  live(): PolicyRow[] {
    return this.all().filter(({ entry }) => !this.#isRemoved(entry));
  }

  /** The policies `always` of the folders that are not in the trash. */
  always(): PolicyRow[] {
    return this.all().filter(
      ({ entry, available }) => available === 'always' && !this.#isRemoved(entry),
    );
  }

  /** The policy that is set on this very folder. */
  on(entry: number): PolicyRow | undefined {
    if (this.level.current < 2) return undefined;
    return this.sql.get('SELECT entry, available, margin FROM policies WHERE entry = ?', entry);
  }

  /** The policy that an entry has or inherits. Undefined for the default. */
  above(entry: number): PolicyRow | undefined {
    for (let number = entry; ; number = this.tree.link(number).parent) {
      const own = this.on(number);
      if (own ?? number === ROOT_FOLDER) return own;
    }
  }

  /** The policy for a path, which need not exist yet. */
  at(names: string[]): StoragePolicy {
    if (this.isEmpty) return DEFAULT_POLICY;
    let folder = ROOT_FOLDER;
    let found = this.on(folder);
    for (const name of names) {
      const child = this.tree.child(folder, name);
      if (!child) break;
      folder = child.number;
      found = this.on(folder) ?? found;
    }
    return found ? { available: found.available, margin: found.margin } : DEFAULT_POLICY;
  }

  /** Sets a folder's own policy, or takes it away. */
  set(entry: number, policy: StoragePolicy | undefined, slot: number): void {
    // With no policy anywhere, every pack has the default, so earlier changes to the tree need no review.
    if (!this.needsReviews) this.sql.run('UPDATE cluster SET reviewed_slot = ?', slot);
    this.sql.run('DELETE FROM policies WHERE entry = ?', entry);
    this.sql.run('INSERT OR REPLACE INTO policy_changes VALUES (?, ?)', entry, slot);
    if (!policy) return;
    if (this.all().length >= MAX_POLICIES)
      throw new LanStoreError(
        'limit-exceeded',
        `At most ${MAX_POLICIES} folders can have a policy of their own. Set one on a folder above them.`,
      );
    this.sql.run('INSERT INTO policies VALUES (?, ?, ?)', entry, policy.available, policy.margin);
  }

  /** Whether any pack may belong under another policy than the default. */
  get needsReviews(): boolean {
    return !this.isEmpty || this.changedFolders().length > 0;
  }

  /** The first policy sets the mark of the reviews, which then never falls. */
  get wereEverSet(): boolean {
    return this.level.current >= 2 && this.reviewedSlot > 0;
  }

  /** The folders whose policy has changed since their packs were reviewed. */
  changedFolders(): number[] {
    if (this.level.current < 2) return [];
    return this.sql.column('SELECT entry FROM policy_changes ORDER BY slot');
  }

  /** The packs follow the tree and the policies as they were in this slot. */
  get reviewedSlot(): number {
    return this.sql.value<number>('SELECT reviewed_slot FROM cluster') ?? 0;
  }

  noteReviewed(slot: number): void {
    this.sql.run('UPDATE cluster SET reviewed_slot = max(reviewed_slot, ?)', slot);
    this.sql.run('DELETE FROM policy_changes WHERE slot <= ?', slot);
  }

  #isRemoved(entry: number): boolean {
    for (let number = entry; number !== ROOT_FOLDER;) {
      const { parent, removedMs } = this.tree.link(number);
      if (removedMs !== null) return true;
      number = parent;
    }
    return false;
  }
}
