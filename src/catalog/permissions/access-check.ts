import { LanStoreError, present } from '../../base/errors.js';
import { isWithin, pathOf } from '../../base/paths.js';
import {
  decide,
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

/** Folders and grants that one call or command may look at, so that no deep tree stalls a member. */
const MAX_STEPS = 200_000;

interface Step {
  place: AclPath;
  /** Undefined for a path that does not exist. */
  number: number | undefined;
  next: Map<string, Step>;
}

interface Climbed {
  place: AclPath;
  /** The nearest entry at or above it that is marked as removed: the one that took it to the trash. */
  removal: number | undefined;
  isPurging: boolean;
}

const VERBS: Record<Right, string> = {
  read: 'read',
  write: 'change',
  manage: 'manage',
  administer: 'administer',
};

/** For the audit: what a refusal was about. Its message may not say. */
export function refusedPathOf({ cause }: LanStoreError): string | undefined {
  return typeof cause === 'string' ? cause : undefined;
}

/** Brings the catalog's facts to the access decision, for one subject and one call or command. */
export class AccessCheck {
  #root: Step | undefined;
  readonly #byNumber = new Map<number, Climbed>();
  readonly #grants = new Map<number, Grant[]>();
  #couldRead: ReaderCheck | undefined;
  /** Folders and grants that it has looked at. */
  steps = 0;

  constructor(
    private readonly catalog: Pick<CatalogTables, 'tree' | 'grants' | 'removals'>,
    readonly subject: User & Pick<Actor, 'token'>,
    readonly localTime: LocalTime | undefined,
  ) {}

  /** Of a path, which need not exist, or of an entry by its number. */
  decide(target: string[] | number, right: Right): AccessDecision {
    const where = (): AclPath => {
      const place = this.aclPathOf(target);
      this.#count(place.grants.length >> 6);
      return place;
    };
    const decision = decide(this.subject, right, where, this.localTime);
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

  /** It says nothing of what exists, and names no path that the caller has not named. */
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
    return typeof target === 'number' ? this.#climb(target).place : this.#descend(target);
  }

  /** It, or a folder above it. */
  isRemoved(number: number): boolean {
    return this.#climb(number).removal !== undefined;
  }

  /** It is being purged. */
  isPurging(number: number): boolean {
    return this.#climb(number).isPurging;
  }

  /** After a move or a removal. A new entry has no grants, and changes nothing. */
  forget(): void {
    this.#root = undefined;
    this.#byNumber.clear();
  }

  #wasRemovedUnseen(number: number): boolean {
    if (isAdmin(this.subject)) return false;
    const { place, removal } = this.#climb(number);
    if (removal === undefined) return false;
    this.#couldRead ??= this.catalog.removals.checkFor(this.subject);
    return !this.#couldRead(removal, place.owner === this.subject.name);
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

  #descend(names: string[]): AclPath {
    let step = (this.#root ??= this.#stepTo(undefined, '', ROOT_FOLDER));
    for (const name of names) {
      const { place, number, next } = step;
      step =
        next.get(name) ??
        this.#stepTo(
          place,
          name,
          number === undefined ? undefined : this.catalog.tree.child(number, name)?.number,
        );
      next.set(name, step);
    }
    return step.place;
  }

  #stepTo(parent: AclPath | undefined, name: string, number: number | undefined): Step {
    return { place: this.#placeIn(parent, name, number), number, next: new Map() };
  }

  /** What has been removed is judged by where it was. Its own grants lapse, since no path is left to revoke them by. */
  #climb(start: number): Climbed {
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
        place: this.#placeIn(
          above?.place,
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

  #placeIn(parent: AclPath | undefined, name: string, number: number | undefined): AclPath {
    const own =
      number === undefined ? [] : (this.#grants.get(number) ?? this.catalog.grants.on(number));
    if (number !== undefined && own.length > 0) this.#grants.set(number, own);
    const place = aclPathIn(parent, name, own);
    this.#count(own.length > 0 ? 1 + place.grants.length : 1);
    return place;
  }

  #count(steps = 1): void {
    if ((this.steps += steps) > MAX_STEPS)
      throw new LanStoreError('limit-exceeded', 'That is too many folders for one request.');
  }
}
