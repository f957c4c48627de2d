/**
 * Decides what one user may do with a path or an entry. It gathers the grants from the catalog for `decide` in
 * security/access.ts, and adds the limits of tokens, share links and the trash.
 *
 * An `AccessCheck` lives for one call or command, and caches the paths that it has resolved. Whoever moves or removes
 * an entry meanwhile must call `forget`.
 */
import { LanStoreError, present } from '../../base/errors.js';
import { isWithin, pathOf } from '../../base/paths.js';
import {
  decideByGrants,
  type Grant,
  isAdmin,
  type LocalTime,
  formatAclPath,
  type AclPath,
  aclPathIn,
  type Right,
  type AccessDecision,
} from '../../security/access.js';
import { PURGING, ROOT_FOLDER } from '../schema.js';
import type { CatalogTables } from '../tables.js';
import type { Actor, User } from '../users/actor.js';
import type { ReaderCheck } from '../users/removals.js';

/** How many folders and grants one call or command may look at, so that a deep tree cannot stall a member. */
const MAX_STEPS = 200_000;

interface PathNode {
  aclPath: AclPath;
  /** Undefined for a path that does not exist. */
  number: number | undefined;
  next: Map<string, PathNode>;
}

interface ResolvedEntry {
  aclPath: AclPath;
  /** The nearest entry at or above this one that is marked as removed: the one that took it to the trash. */
  removal: number | undefined;
  isPurging: boolean;
}

const VERBS: Record<Right, string> = {
  read: 'read',
  write: 'change',
  manage: 'manage',
  administer: 'administer',
};

/** The path that a refusal was about, for the audit. The refusal's message may leave it out. */
export function refusedPathOf({ cause }: LanStoreError): string | undefined {
  return typeof cause === 'string' ? cause : undefined;
}

export class AccessCheck {
  #root: PathNode | undefined;
  readonly #byNumber = new Map<number, ResolvedEntry>();
  readonly #grants = new Map<number, Grant[]>();
  #couldRead: ReaderCheck | undefined;
  /** How many folders and grants have been looked at. */
  steps = 0;

  constructor(
    private readonly catalog: Pick<CatalogTables, 'tree' | 'grants' | 'removals'>,
    readonly subject: User & Pick<Actor, 'token'>,
    readonly localTime: LocalTime | undefined,
  ) {}

  /** The target is a path, which need not exist, or the number of an entry. */
  decide(target: string[] | number, right: Right): AccessDecision {
    const where = (): AclPath => {
      const aclPath = this.aclPathOf(target);
      this.#count(aclPath.grants.length >> 6);
      return aclPath;
    };
    const decision = decideByGrants(this.subject, right, where, this.localTime);
    const { entry, isReadOnly } = this.subject.token ?? {};
    if (decision.isAllowed && isReadOnly && right !== 'read')
      return { isAllowed: false, reason: () => 'The token is read-only.' };
    if (decision.isAllowed && typeof target === 'number' && this.#wasRemovedUnseen(target))
      return {
        isAllowed: false,
        reason: () => `It was removed at a time when ${this.subject.name} could not read it.`,
      };
    return decision.isAllowed && entry && !this.#isShared(target, entry)
      ? { isAllowed: false, reason: () => 'The link is not for that.' }
      : decision;
  }

  check(target: string[] | number, right: Right): void {
    const decision = this.decide(target, right);
    if (!decision.isAllowed) throw this.refusal(target, right, decision);
  }

  /** The error for a refusal. It does not reveal what exists, and names no path that the caller has not named. */
  refusal(target: string[] | number, right: Right, decision: AccessDecision): LanStoreError {
    const path =
      typeof target === 'number' ? formatAclPath(this.aclPathOf(target)) : pathOf(target);
    const what = typeof target === 'number' ? 'that' : path;
    return new LanStoreError(
      'denied',
      `Permission denied: you may not ${VERBS[right]} ${what}. ${decision.reason()}`,
      { cause: path },
    );
  }

  aclPathOf(target: string[] | number): AclPath {
    return typeof target === 'number'
      ? this.#resolveEntry(target).aclPath
      : this.#resolvePath(target);
  }

  /** Whether the entry, or a folder above it, is in the trash. */
  isRemoved(number: number): boolean {
    return this.#resolveEntry(number).removal !== undefined;
  }

  /** Whether the entry, or a folder above it, is being purged. */
  isPurging(number: number): boolean {
    return this.#resolveEntry(number).isPurging;
  }

  /** Drops the cached paths, after a move or a removal. A new entry has no grants, and so needs no call. */
  forget(): void {
    this.#root = undefined;
    this.#byNumber.clear();
  }

  #wasRemovedUnseen(number: number): boolean {
    if (isAdmin(this.subject)) return false;
    const { aclPath, removal } = this.#resolveEntry(number);
    if (removal === undefined) return false;
    this.#couldRead ??= this.catalog.removals.checkFor(this.subject);
    return !this.#couldRead(removal, aclPath.owner === this.subject.name);
  }

  #isShared(target: string[] | number, entry: Buffer): boolean {
    const top = this.catalog.tree.numberOf(entry);
    if (
      top === undefined ||
      this.isRemoved(top) ||
      (typeof target === 'number' && this.isRemoved(target))
    )
      return false;
    return isWithin(formatAclPath(this.aclPathOf(target)), formatAclPath(this.aclPathOf(top)));
  }

  #resolvePath(names: string[]): AclPath {
    let node = (this.#root ??= this.#pathNodeIn(undefined, '', ROOT_FOLDER));
    for (const name of names) {
      const { aclPath, number, next } = node;
      node =
        next.get(name) ??
        this.#pathNodeIn(
          aclPath,
          name,
          number === undefined ? undefined : this.catalog.tree.child(number, name)?.number,
        );
      next.set(name, node);
    }
    return node.aclPath;
  }

  #pathNodeIn(parent: AclPath | undefined, name: string, number: number | undefined): PathNode {
    return { aclPath: this.#aclPathIn(parent, name, number), number, next: new Map() };
  }

  /**
   * Resolves an entry by following its parents. A removed entry is judged by where it was. Its own grants lapse, since
   * no path is left to revoke them by.
   */
  #resolveEntry(start: number): ResolvedEntry {
    const chain: { number: number; name: string; removedMs: number | null }[] = [];
    let number = start;
    while (number !== 0 && !this.#byNumber.has(number)) {
      this.#count();
      const link = this.catalog.tree.link(number);
      chain.push({ ...link, number });
      number = link.parent;
    }
    let above = this.#byNumber.get(number);
    for (const link of chain.reverse()) {
      const removal = link.removedMs === null ? above?.removal : link.number;
      above = {
        aclPath: this.#aclPathIn(
          above?.aclPath,
          link.name,
          removal === undefined ? link.number : undefined,
        ),
        removal,
        isPurging: link.removedMs === PURGING || above?.isPurging === true,
      };
      this.#byNumber.set(link.number, above);
    }
    return present(above);
  }

  #aclPathIn(parent: AclPath | undefined, name: string, number: number | undefined): AclPath {
    const own =
      number === undefined ? [] : (this.#grants.get(number) ?? this.catalog.grants.on(number));
    if (number !== undefined && own.length > 0) this.#grants.set(number, own);
    const aclPath = aclPathIn(parent, name, own);
    this.#count(own.length > 0 ? 1 + aclPath.grants.length : 1);
    return aclPath;
  }

  #count(steps = 1): void {
    if ((this.steps += steps) > MAX_STEPS)
      throw new LanStoreError('limit-exceeded', 'That is too many folders for one request.');
  }
}
