/**
 * The candidate role: phase 1 of Paxos, for the ballot that the log has just promised to its own node. The replica
 * creates one for each election and drops it afterwards. Promises are merged into the log page by page, so a candidate
 * that is far behind catches up in bounded memory.
 *
 * Contract: a `prepare` is sent only after the ballot is durable, since a ballot that a crash erased could be used
 * twice. The candidate is elected only once it has read the whole promises of a quorum of every voter set that decides
 * a slot to be recovered.
 */
import { follows } from './chain.js';
import { MAX_GAP_SLOTS, TICKS } from './limits.js';
import type { Log } from './log.js';
import type { MessageOf, AddressedMessage } from './messages.js';
import { quorumHasAnswered, type Voters } from './quorum.js';
import { planRecovery } from './recovery.js';

/** How far one acceptor's promise has been read. */
interface PromiseCursor {
  nextSlot: number;
  askAtTick: number;
}

export class Candidate {
  readonly kind = 'candidate';
  readonly #log: Log;
  readonly #cursors = new Map<number, PromiseCursor>();
  /** The acceptors whose promise has been read to its end, and whether each may have forgotten a vote. */
  readonly #complete: Map<number, boolean>;
  /** The voters at the chosen mark, and each later set that the recovered entries name. */
  #voterSets: Voters[] = [];
  #ticks = 0;
  #lastPageTick = 0;

  constructor(id: number, log: Log) {
    this.#log = log;
    this.#complete = new Map([[id, log.hasForgotten]]);
    this.#findVoterSets();
  }

  /** Whether a quorum of every voter set has sent its whole promise. */
  get isElected(): boolean {
    return this.#voterSets.every((voters) => quorumHasAnswered(voters, this.#complete));
  }

  /** Whether no page has arrived for so long that the election should start again. */
  get isStuck(): boolean {
    return this.#ticks - this.#lastPageTick >= TICKS.candidacy;
  }

  /** Time spent waiting for this node's own disk does not count against the election. */
  tick(): void {
    if (this.#log.isPromiseDurable) this.#ticks++;
  }

  receive(from: number, page: MessageOf<'promise'>): void {
    const cursor = this.#cursors.get(from);
    if (!cursor || page.ballot !== this.#log.promised || !isCoherent(page)) return;
    if (page.firstSlot > this.#firstUnread(cursor)) return;
    const nextSlot = (page.proposals.at(-1)?.slot ?? 0) + 1;
    if (page.more && nextSlot <= cursor.nextSlot) return;

    for (const proposal of page.proposals) {
      const isNextChosen = proposal.slot <= page.chosen && proposal.slot === this.#log.chosen + 1;
      if (isNextChosen && !follows(proposal.value, this.#log.head?.checksum)) return;
      if (isNextChosen) this.#log.learn(proposal);
      else this.#log.adopt(proposal);
    }
    if (!page.more) this.#complete.set(from, page.hasForgotten ?? false);
    this.#cursors.set(from, { nextSlot, askAtTick: this.#ticks });
    this.#lastPageTick = this.#ticks;
    this.#findVoterSets();
  }

  /**
   * The driver must send these after the sync. Waiting for it also keeps pages from arriving faster than the disk takes
   * them.
   */
  takePrepares(): AddressedMessage[] {
    const prepares: AddressedMessage[] = [];
    for (const to of new Set(this.#voterSets.flat())) {
      const cursor = this.#cursors.get(to) ?? { nextSlot: 1, askAtTick: 0 };
      if (this.#complete.has(to) || cursor.askAtTick > this.#ticks) continue;
      this.#cursors.set(to, { ...cursor, askAtTick: this.#ticks + TICKS.prepareAgain });
      const firstSlot = this.#firstUnread(cursor);
      prepares.push({ to, message: { kind: 'prepare', ballot: this.#log.promised, firstSlot } });
    }
    return prepares;
  }

  #firstUnread(cursor: PromiseCursor): number {
    return Math.max(cursor.nextSlot, this.#log.chosen + 1);
  }

  #findVoterSets(): void {
    const { changes } = planRecovery(this.#log);
    this.#voterSets = [this.#log.voters, ...changes.map(({ voters }) => voters)];
  }
}

/**
 * Whether a correct acceptor could have sent this page: slots ascend, chosen ones have no gaps, and no ballot is too
 * high.
 */
function isCoherent({ ballot, firstSlot, chosen, proposals }: MessageOf<'promise'>): boolean {
  return proposals.every((proposal, index) => {
    const previous = proposals[index - 1]?.slot ?? firstSlot - 1;
    const step = proposal.slot - previous;
    const maxStep = previous < chosen ? 1 : MAX_GAP_SLOTS;
    return step >= 1 && step <= maxStep && proposal.ballot <= ballot;
  });
}
