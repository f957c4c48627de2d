/** Who should vote and who should lead, as pure functions. */

import { HOUR_MS } from '../../base/values/units.js';
import type { Standing } from '../../protocol/records.js';

const MAX_VOTERS = 7;
/**
 * A voter that is absent for this long is replaced. A reboot takes longer, but replacing costs only two log entries.
 */
const DEAD_VOTER_MS = 10_000;
/**
 * The same for a voter that keeps the quorum at night, while only other machines could replace it. It would come back
 * from a reboot to find the seats with machines that have all been switched off.
 */
const DEAD_NIGHT_VOTER_MS = HOUR_MS;
/** More than any difference in availability and zones. */
const NIGHT_VOTER_BONUS = 10;
/** A machine's score must be higher by this much for it to replace a voter or the leader. */
const CLEARLY_BETTER = 0.2;
/** Lowers a score for each other voter in the same zone, which spreads the voters over the zones. */
const PENALTY_PER_ZONE_VOTER = 0.25;

export interface VoterCandidate {
  id: number;
  zone: string;
  standing: Standing;
  isUp: boolean;
  absentMs: number;
  isLeaving: boolean;
  /** The machine stays on, and some folder has the policy `always`. Such machines hold a majority of the seats. */
  keepsNightQuorum: boolean;
  /** From 0 to 1, like `load`. */
  availability: number;
  load: number;
  uptimeMs: number;
}

/** `add` lists the candidates, best first. */
type VoterMove = { add: number[] } | { remove: number } | undefined;

/** How many voters it takes to keep a majority through m failures, or fewer if the `nightVoters` must be one. */
export function wantedVoters(m: number, nightVoters = 0): number {
  return Math.min(MAX_VOTERS, 2 * m + 1, nightVoters > 0 ? 2 * nightVoters - 1 : Infinity);
}

/** Whether a member can take on a vote or the lead now. */
export function isFit({ isUp, isLeaving, standing }: VoterCandidate): boolean {
  return isUp && !isLeaving && standing === 'active';
}

/**
 * Whether a voter stays one although it is off or leaving, since no other machine that stays on could take its seat.
 */
export function keepsSeat(
  one: VoterCandidate,
  all: VoterCandidate[],
  voterIds: readonly number[],
): boolean {
  if (!one.keepsNightQuorum || one.absentMs >= DEAD_NIGHT_VOTER_MS) return false;
  return !all.some(
    (other) => other.keepsNightQuorum && isFit(other) && !voterIds.includes(other.id),
  );
}

/**
 * The next change to the voters. A replacement adds before it removes, so the voters are never fewer than before,
 * unless that would leave the machines that stay on without a majority for a moment.
 */
export function nextVoterChange(
  all: VoterCandidate[],
  voterIds: readonly number[],
  leader: number,
  wanted: number,
): VoterMove {
  const voters = all.filter(({ id }) => voterIds.includes(id));
  const score = (one: VoterCandidate, without = one): number => {
    const zoneMates = voters.filter(
      (other) => other !== without && one.zone !== '' && other.zone === one.zone,
    );
    const bonus = one.keepsNightQuorum && one.isUp ? NIGHT_VOTER_BONUS : 0;
    return one.availability + bonus - PENALTY_PER_ZONE_VOTER * zoneMates.length;
  };
  const needsReplacing = (one: VoterCandidate): boolean =>
    one.standing !== 'active' ||
    ((one.isLeaving || one.absentMs >= DEAD_VOTER_MS) && !keepsSeat(one, all, voterIds));
  const [worst] = voters
    .filter(({ id }) => id !== leader)
    .sort(
      (a, b) =>
        Number(needsReplacing(b)) - Number(needsReplacing(a)) ||
        Number(a.keepsNightQuorum) - Number(b.keepsNightQuorum) ||
        Number(a.isUp) - Number(b.isUp) ||
        score(a) - score(b),
    );
  if (worst && voters.length > wanted) return { remove: worst.id };

  const add = all
    .filter((one) => isFit(one) && !voterIds.includes(one.id))
    .filter(
      (one) =>
        voters.length < wanted ||
        (worst &&
          (needsReplacing(worst) ||
            ((worst.isUp || (one.keepsNightQuorum && !worst.keepsNightQuorum)) &&
              score(one, worst) > score(worst) + CLEARLY_BETTER))),
    )
    .sort((a, b) => score(b, worst) - score(a, worst));
  const nightCount = voters.filter(({ keepsNightQuorum }) => keepsNightQuorum).length;
  const wouldTie = add[0]?.keepsNightQuorum === false && 2 * nightCount === voters.length + 1;
  if (wouldTie && voters.length === wanted && worst?.keepsNightQuorum === false)
    return { remove: worst.id };
  if (add.length > 0) return { add: add.map(({ id }) => id) };
  // Only a drain or a removal makes the voters fewer. A draining voter stays while any active member is down.
  const isComplete = all.every(({ standing, isUp }) => isUp || standing !== 'active');
  const retired = voters.find(
    ({ id, standing }) =>
      id !== leader && (standing === 'removed' || (standing === 'draining' && isComplete)),
  );
  return retired && { remove: retired.id };
}

function fitnessToLead({ availability, uptimeMs, load }: VoterCandidate): number {
  return 0.45 * availability + 0.15 * Math.min(1, uptimeMs / HOUR_MS) + 0.4 * (1 - load);
}

/** The voters that could take over, best first. If the leader `mayStay`, only the clearly better ones. */
export function successorsOf(
  leader: VoterCandidate,
  voters: VoterCandidate[],
  mayStay: boolean,
): number[] {
  const minFitness = mayStay ? fitnessToLead(leader) + CLEARLY_BETTER : -Infinity;
  return voters
    .filter((one) => one !== leader && isFit(one) && fitnessToLead(one) > minFitness)
    .sort((a, b) => fitnessToLead(b) - fitnessToLead(a))
    .map(({ id }) => id);
}
