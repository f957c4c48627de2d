/** Decides between members whose digests of one slice of the catalog differ. */

export interface DigestVote {
  id: number;
  /** The last log entry that its catalog has applied. */
  slot: number;
  digest: Buffer;
}

interface VoteCount {
  /** The result for the member that has asked. */
  outcome: 'unanimous' | 'won' | 'tie' | 'lost';
  /** False if a member differs while it is at another slot, since that alone may be the reason. */
  isFinal: boolean;
}

/** `tieBreaker` is the member whose side wins a tie. Without one, a tie stays undecided. */
export function countVotes(own: DigestVote, answers: DigestVote[], tieBreaker?: number): VoteCount {
  const agreeing = answers.filter(({ digest }) => digest.equals(own.digest));
  const against = answers.filter((vote) => vote.slot === own.slot && !agreeing.includes(vote));
  const isFinal = agreeing.length + against.length === answers.length;
  if (answers.length > 0 && agreeing.length === answers.length)
    return { outcome: 'unanimous', isFinal };
  const weightOf = (side: DigestVote[]): number =>
    side.length + (side.some(({ id }) => id === tieBreaker) ? 0.5 : 0);
  const rivalWeights = against.map((rival) =>
    weightOf(against.filter(({ digest }) => digest.equals(rival.digest))),
  );
  const lead = weightOf([own, ...agreeing]) - Math.max(0, ...rivalWeights);
  return { outcome: lead > 0 ? 'won' : lead < 0 ? 'lost' : 'tie', isFinal };
}
