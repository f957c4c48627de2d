/**
 * A ballot is an attempt number and the id of the node that makes the attempt, packed so that
 * ballots compare as numbers and no two nodes share one.
 */
export type Ballot = number;

/** The number of node ids that a ballot has room for. The id is the ballot's low 20 bits. */
const IDS = 2 ** 20;

export const MAX_NODE_ID = IDS - 1;
export const NO_BALLOT: Ballot = 0;

export function ownerOf(ballot: Ballot): number {
  return ballot % IDS;
}

/** The owner's ballot for the attempt after that of `ballot`. */
export function ballotAbove(ballot: Ballot, owner: number): Ballot {
  return (Math.floor(ballot / IDS) + 1) * IDS + owner;
}
