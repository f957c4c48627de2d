/** What the leader does unasked. */
import type { Context } from './context.js';
import { submit } from './ordering.js';

const MOST_VOTERS = 7;
/** After a jump of the time, live uploads look idle until their clients have renewed them. */
const STEADY_MS = 7 * 60_000;

/** Enough to keep a majority through m failures. */
export function wantedVoters(m: number): number {
  return Math.min(MOST_VOTERS, 2 * m + 1);
}

/** Gives a seat to a learner while there are too few, preferring a zone with few voters. */
export function fillSeat({ catalog, consensus, presence, logger }: Context): void {
  const { voters } = consensus;
  if (voters.length >= wantedVoters(catalog.codePolicy().m)) return;
  const seatsIn = (zone: string): number =>
    voters.filter((id) => catalog.roster.node(id)?.zone === zone).length;
  const promoted = presence
    .upNodes()
    .filter(({ id }) => !voters.includes(id))
    .sort((a, b) => seatsIn(a.zone) - seatsIn(b.zone))
    .find(({ id }) => consensus.promote(id));
  if (promoted) logger.info({ node: promoted.name }, 'A node becomes a voter');
}

/** Ends the transactions of clients that have vanished, so that their packs can be collected. */
export async function expireTransactions(context: Context): Promise<void> {
  if (context.time.steadyMs() < STEADY_MS) return;
  if (!context.consensus.isLeading || context.catalog.expirable(context.time.nowMs()).length === 0)
    return;
  await submit(context, { kind: 'expireTransactions' }, 'step');
}
