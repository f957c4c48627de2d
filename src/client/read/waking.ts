/**
 * Wake on read, on the reader's side: it has a member wake the machines that files lack, and waits until they answer.
 * The member chooses the machines and sends the packets (src/node/calls/wake-calls.ts).
 *
 * Each download owns one `Waking`. It never waits longer than `MAX_WAIT_MS` without a byte being delivered.
 */
import { sleep } from '../../base/clock.js';
import { fallBackTo, LanStoreError } from '../../base/errors.js';
import type { Gap } from '../../base/shortfall.js';
import { MINUTE_MS, plural } from '../../base/values/units.js';
import type { ResponseOf } from '../../protocol/calls.js';
import type { Holder } from '../../protocol/calls/declare.js';
import { MAX_WAKE_GAPS } from '../../protocol/calls/lookup-calls.js';
import type { Session } from '../cluster/session.js';
import { adviceFor, type MissingMachines, namesOf } from '../backend/missing-machines.js';
import type { RollCall } from './roll-call.js';

/** Browsers give up on a request after five minutes. */
const MAX_WAIT_MS = 4 * MINUTE_MS;
/** The member is asked at most this often. */
const POLL_MS = 1000;
/** A message names this many of the machines that are woken. */
const MAX_NAMED = 8;

/** A file that lacks machines. */
export interface BlockedFile {
  path: string | undefined;
  error: MissingMachines;
}

export class Waking {
  #deadlineMs: number | undefined;

  constructor(
    private readonly session: Session,
    private readonly rollCall: RollCall,
    private readonly onWaking: (notice: string) => void,
    private readonly signal: AbortSignal,
  ) {}

  noteProgress(): void {
    this.#deadlineMs = undefined;
  }

  /** Waits until each file has its machines, or cannot get them. Returns the final error for those that cannot. */
  async waitFor(files: BlockedFile[]): Promise<Map<MissingMachines, LanStoreError>> {
    const { clock } = this.session;
    const deadlineMs = (this.#deadlineMs ??= clock.nowMs() + MAX_WAIT_MS);
    const wait = new Wait(files);
    while (wait.open.size > 0 && clock.nowMs() < deadlineMs) {
      const nextMs = clock.nowMs() + POLL_MS;
      const answer = await this.#askMember(wait);
      if (answer?.isOn === false) break;
      const notice = answer && wait.take(answer, deadlineMs - clock.nowMs());
      if (notice) this.onWaking(notice);
      const expected = wait.expected();
      const isUp = (id: number): boolean => expected.has(id) && this.rollCall.stateOf(id) === 'up';
      await this.rollCall.ask([...expected.values()], () => wait.isClosedBy(isUp), true);
      wait.noteArrivals(isUp);
      if (wait.open.size > 0) await sleep(clock, Math.max(0, nextMs - clock.nowMs()), this.signal);
    }
    return wait.end();
  }

  /** Returns undefined if no member answers just now, as during the election that the woken machines may cause. */
  #askMember(wait: Wait): Promise<ResponseOf<'wakeForRead'> | undefined> {
    return this.session.link
      .lookup('wakeForRead', { files: wait.firstGaps() }, this.signal)
      .catch(fallBackTo(undefined, 'unreachable', 'unavailable'));
  }
}

/** The state of one wait. Files that share an error are one need. */
class Wait {
  /** The gaps that each need still has. */
  readonly open = new Map<MissingMachines, Gap[]>();
  readonly #failures = new Map<MissingMachines, LanStoreError>();
  readonly #holders = new Map<number, Holder>();
  readonly #woken = new Set<number>();
  readonly #failed = new Set<number>();
  readonly #unwakeable = new Set<number>();

  constructor(private readonly files: BlockedFile[]) {
    for (const { error } of files) this.open.set(error, error.gaps);
    for (const holders of new Set([...this.open.keys()].map((error) => error.holders)))
      for (const [id, holder] of holders) this.#holders.set(id, holder);
  }

  /** The distinct needs that fit one call. The others get their turn as these are met. */
  firstGaps(): Gap[][] {
    const distinct = new Map<string, Gap[]>();
    let room = MAX_WAKE_GAPS;
    for (const gaps of this.open.values()) {
      const some = gaps.slice(0, room);
      const key = JSON.stringify(some);
      if (!distinct.has(key)) room -= some.length;
      distinct.set(key, some);
      if (room === 0) break;
    }
    return [...distinct.values()];
  }

  /** Takes in the member's answer. Returns what to tell the user, if it is waking machines that were not named yet. */
  take(answer: ResponseOf<'wakeForRead'>, leftMs: number): string | undefined {
    for (const holder of answer.holders) this.#holders.set(holder.id, holder);
    for (const id of answer.failed) this.#failed.add(id);
    for (const id of answer.unwakeable) this.#unwakeable.add(id);
    const mayCome = (id: number): boolean => !this.#failed.has(id) && !this.#unwakeable.has(id);
    for (const [error, gaps] of this.open)
      if (!gaps.every((gap) => isClosed(gap, mayCome))) this.#fail(error, gaps);

    const news = answer.waking.filter((id) => !this.#woken.has(id));
    const isFirst = this.#woken.size === 0;
    for (const id of news) this.#woken.add(id);
    const served = this.files.filter(({ error }) => this.open.has(error));
    if (news.length === 0 || served.length === 0) return undefined;
    const names = namesOf(news, this.#holders, MAX_NAMED);
    const what =
      (served.length === 1 ? served[0]?.path : undefined) ?? plural(served.length, 'file');
    return isFirst
      ? `Waking ${names} to read ${what}. The read waits up to ${plural(Math.ceil(leftMs / MINUTE_MS), 'minute')}.`
      : `Still waiting to read ${what}. Waking ${names} too.`;
  }

  /** The machines worth a ping: those that were woken, and those that someone may have switched on. */
  expected(): Map<number, Holder> {
    const needed = new Set([...this.open.values()].flat().flatMap(({ nodes }) => nodes));
    return new Map(
      [...this.#holders].filter(
        ([id, { isUp }]) => needed.has(id) && (isUp || this.#woken.has(id)),
      ),
    );
  }

  isClosedBy(isUp: (id: number) => boolean): boolean {
    return [...this.open.values()].every((gaps) => gaps.every((gap) => isClosed(gap, isUp)));
  }

  noteArrivals(isUp: (id: number) => boolean): void {
    for (const [error, gaps] of this.open) {
      const left = gaps
        .filter((gap) => !isClosed(gap, isUp))
        .map(({ nodes, count }) => ({
          nodes: nodes.filter((id) => !isUp(id)),
          count: count - nodes.filter(isUp).length,
        }));
      if (left.length > 0) this.open.set(error, left);
      else this.open.delete(error);
    }
  }

  end(): Map<MissingMachines, LanStoreError> {
    for (const [error, gaps] of this.open) this.#fail(error, gaps);
    return this.#failures;
  }

  #fail(error: MissingMachines, gaps: Gap[]): void {
    const needed = [...new Set(gaps.flatMap(({ nodes }) => nodes))];
    const late = needed.filter((id) => this.#woken.has(id) || this.#failed.has(id));
    const deaf = needed.filter((id) => this.#unwakeable.has(id));
    const names = (ids: number[]): string => namesOf(ids, this.#holders, MAX_NAMED);
    const sentences = [
      'It needs machines that are off.',
      late.length > 0 && `Wake-on-LAN has not brought up ${names(late)}.`,
      deaf.length > 0 && `No hardware address is known by which to wake ${names(deaf)}.`,
      adviceFor(gaps, this.#holders),
    ];
    this.#failures.set(
      error,
      new LanStoreError('unavailable', sentences.filter(Boolean).join(' ')),
    );
    this.open.delete(error);
  }
}

function isClosed({ nodes, count }: Gap, isThere: (id: number) => boolean): boolean {
  return nodes.filter(isThere).length >= count;
}
