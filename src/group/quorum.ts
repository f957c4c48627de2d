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

/** Whether `next` may follow `voters` in the log: it must add or remove exactly one voter. */
export function mayFollow(voters: Voters, next: Voters): boolean {
  const [fewer, more] = next.length < voters.length ? [next, voters] : [voters, next];
  return (
    fewer.length > 0 &&
    more.length === fewer.length + 1 &&
    more.length <= MOST_VOTERS &&
    fewer.every((id) => more.includes(id))
  );
}
