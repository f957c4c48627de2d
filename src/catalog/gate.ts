import { LanStoreError, present } from '../base/errors.js';
import { pathOf } from '../base/paths.js';
import {
  decide,
  type Moment,
  pathOfPlace,
  type Place,
  placeIn,
  type Right,
  type Subject,
  type Verdict,
} from '../security/access.js';
import type { Grants } from './grants.js';
import { ROOT_FOLDER } from './schema.js';
import type { Tree } from './tree.js';

/** Folders that one call or command may look at, so that no deep tree stalls a member. */
const MOST_STEPS = 200_000;

interface Step {
  place: Place;
  /** Undefined for a path that does not exist. */
  number: number | undefined;
  next: Map<string, Step>;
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
export class Gate {
  #root: Step | undefined;
  readonly #byNumber = new Map<number, { place: Place; isRemoved: boolean }>();
  #steps = 0;

  constructor(
    private readonly catalog: { tree: Tree; grants: Grants },
    readonly subject: Subject,
    readonly moment: Moment | undefined,
  ) {}

  /** Of a path, which need not exist, or of an entry by its number. */
  verdict(target: string[] | number, right: Right): Verdict {
    return decide(this.subject, right, () => this.placeOf(target), this.moment);
  }

  check(target: string[] | number, right: Right): void {
    const verdict = this.verdict(target, right);
    if (!verdict.isAllowed) throw this.refusal(target, right, verdict);
  }

  /** It says nothing of what exists, and names no path that the caller has not named. */
  refusal(target: string[] | number, right: Right, verdict: Verdict): LanStoreError {
    const path = typeof target === 'number' ? pathOfPlace(this.placeOf(target)) : pathOf(target);
    const what = typeof target === 'number' ? 'that' : path;
    return new LanStoreError(
      'denied',
      `Permission denied: you may not ${VERBS[right]} ${what}. ${verdict.reason()}`,
      { cause: path },
    );
  }

  placeOf(target: string[] | number): Place {
    return typeof target === 'number' ? this.#climb(target).place : this.#descend(target);
  }

  /** It, or a folder above it. */
  isRemoved(number: number): boolean {
    return this.#climb(number).isRemoved;
  }

  /** After a move or a removal. A new entry has no grants, and changes nothing. */
  forget(): void {
    this.#root = undefined;
    this.#byNumber.clear();
  }

  #descend(names: string[]): Place {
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

  #stepTo(parent: Place | undefined, name: string, number: number | undefined): Step {
    this.#count();
    const own = number === undefined ? [] : this.catalog.grants.on(number);
    return { place: placeIn(parent, name, own), number, next: new Map() };
  }

  /** What has been removed is judged by where it was. Its own grants lapse, since no path is left to revoke them by. */
  #climb(start: number): { place: Place; isRemoved: boolean } {
    const chain: { number: number; name: string; isRemoved: number }[] = [];
    let number = start;
    while (number !== 0 && !this.#byNumber.has(number)) {
      this.#count();
      const link = this.catalog.tree.link(number);
      chain.push({ ...link, number });
      number = link.parent;
    }
    let above = this.#byNumber.get(number);
    for (const link of chain.reverse()) {
      const isRemoved = link.isRemoved === 1 || above?.isRemoved === true;
      above = {
        place: placeIn(
          above?.place,
          link.name,
          isRemoved ? [] : this.catalog.grants.on(link.number),
        ),
        isRemoved,
      };
      this.#byNumber.set(link.number, above);
    }
    return present(above);
  }

  #count(): void {
    if (++this.#steps > MOST_STEPS)
      throw new LanStoreError('limit-exceeded', 'That is too many folders for one request.');
  }
}
