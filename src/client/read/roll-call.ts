/**
 * Finds out which holders answer this client, for a read that cannot go by a member's word.
 *
 * Each download owns one `RollCall`. What it has found of a node counts for a few seconds, and only while the member
 * says the same of that node as it did then.
 */
import { abortable } from '../../base/abort.js';
import { deferred } from '../../base/deferred.js';
import { hasCode } from '../../base/errors.js';
import type { Holder } from '../../protocol/calls/declare.js';
import type { Session } from '../cluster/session.js';

/** A node that was heard within this time is not pinged. */
const HEARD_MS = 1000;
/** Silence takes 2 s to find, so it is remembered for longer than an answer. */
const SILENT_MS = 10_000;

interface Finding {
  /** What the member said of the node's state and addresses. */
  claim: string;
  state: 'asking' | 'up' | 'silent';
  untilMs: number;
  ended: Promise<void>;
}

export class RollCall {
  /** Rises whenever a node is found silent. */
  silenceCount = 0;
  readonly #findings = new Map<number, Finding>();

  constructor(
    private readonly session: Session,
    private readonly signal: AbortSignal,
  ) {}

  stateOf(id: number): Finding['state'] | undefined {
    return this.#findings.get(id)?.state;
  }

  /** Resolves once `isEnough` holds, or each of the holders has answered or failed to. */
  async ask(holders: Holder[], isEnough: () => boolean, asksSilent = false): Promise<void> {
    const open = holders
      .map((holder) => this.#findingOf(holder, asksSilent))
      .filter(({ state }) => state === 'asking');
    if (open.length === 0 || isEnough()) return;
    const done = deferred();
    let openCount = open.length;
    let isDone = false;
    for (const { ended } of open)
      void ended.then(() => {
        isDone ||= --openCount === 0 || isEnough();
        if (isDone) done.resolve();
      });
    await abortable(done.promise, this.signal);
  }

  #findingOf(holder: Holder, asksSilent: boolean): Finding {
    const { clock } = this.session;
    const claim = JSON.stringify([holder.isUp, holder.contact.addresses]);
    const known = this.#findings.get(holder.id);
    const isCurrent = known?.claim === claim && clock.nowMs() < known.untilMs;
    if (isCurrent && !(asksSilent && known.state === 'silent')) return known;
    const finding: Finding = {
      claim,
      state: 'asking',
      untilMs: Infinity,
      ended: this.#answers(holder).then((isUp) => {
        finding.state = isUp ? 'up' : 'silent';
        finding.untilMs = clock.nowMs() + (isUp ? HEARD_MS : SILENT_MS);
        if (!isUp) this.silenceCount++;
      }),
    };
    this.#findings.set(holder.id, finding);
    return finding;
  }

  /** Any answer counts, even a refusal. Never rejects. */
  async #answers(holder: Holder): Promise<boolean> {
    const { clock, endpoint, link } = this.session;
    const channel = endpoint.connectionTo(holder.contact.key)?.channel;
    if (channel && clock.nowMs() - channel.heardAtMs < HEARD_MS) return true;
    const ping = (): Promise<boolean> =>
      link.askHolder(holder, 'ping', {}, { signal: this.signal }).then(
        () => true,
        (error: unknown) => !hasCode(error, 'unreachable', 'aborted'),
      );
    // A channel may be from before the node restarted.
    return (await ping()) || (channel !== undefined && !this.signal.aborted && (await ping()));
  }
}
