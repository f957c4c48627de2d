import { MOST_VOTERS } from './limits.js';

export type Voters = readonly number[];

function majorityOf(voters: Voters): number {
  return Math.floor(voters.length / 2) + 1;
}

export function majorityAgrees(voters: Voters, agrees: (id: number) => boolean): boolean {
  return voters.filter(agrees).length >= majorityOf(voters);
}

/** The highest number that at least `count` of the marks reach, or 0 if there are too few. */
export function reachedBy(count: number, marks: readonly number[]): number {
  return marks.toSorted((a, b) => b - a)[count - 1] ?? 0;
}

export function reachedByMajority(voters: Voters, markOf: (id: number) => number): number {
  return reachedBy(majorityOf(voters), voters.map(markOf));
}

/** Whether `next` may follow `voters` in the log: it must add exactly one voter. */
export function mayFollow(voters: Voters, next: Voters): boolean {
  return (
    next.length === voters.length + 1 &&
    next.length <= MOST_VOTERS &&
    voters.every((id) => next.includes(id))
  );
}
