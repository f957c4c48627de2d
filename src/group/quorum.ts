/**
 * What counts as a quorum: a majority of the voters, made up of voters that cannot have forgotten a vote. All voters
 * together are a quorum too, whatever they have forgotten, since nobody is left who could know more.
 */
import { MAX_VOTERS } from './limits.js';

export type Voters = readonly number[];

function majorityOf(voters: Voters): number {
  return Math.floor(voters.length / 2) + 1;
}

export function quorumAgrees(
  voters: Voters,
  agrees: (id: number) => boolean,
  hasForgotten: (id: number) => boolean,
): boolean {
  return reachedByQuorum(voters, (id) => Number(agrees(id)), hasForgotten) > 0;
}

/** Whether a quorum has answered. `answers` says for each sender whether it may have forgotten a vote. */
export function quorumHasAnswered(voters: Voters, answers: ReadonlyMap<number, boolean>): boolean {
  return quorumAgrees(
    voters,
    (id) => answers.has(id),
    (id) => answers.get(id) === true,
  );
}

/** The highest number that at least `count` of the marks reach, or 0 if there are too few. */
export function reachedBy(count: number, marks: readonly number[]): number {
  return marks.toSorted((a, b) => b - a)[count - 1] ?? 0;
}

/** The highest mark that a quorum has reached. */
export function reachedByQuorum(
  voters: Voters,
  markOf: (id: number) => number,
  hasForgotten: (id: number) => boolean,
): number {
  const reliable = voters.filter((id) => !hasForgotten(id));
  return Math.max(
    reachedBy(majorityOf(voters), reliable.map(markOf)),
    reachedBy(voters.length, voters.map(markOf)),
  );
}

/** Whether `next` may follow `voters` in the log: it must add or remove exactly one voter. */
export function mayFollow(voters: Voters, next: Voters): boolean {
  const [fewer, more] = next.length < voters.length ? [next, voters] : [voters, next];
  return (
    fewer.length > 0 &&
    more.length === fewer.length + 1 &&
    more.length <= MAX_VOTERS &&
    fewer.every((id) => more.includes(id))
  );
}
