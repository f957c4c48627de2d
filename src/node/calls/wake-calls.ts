/**
 * Wakes the machines that readers lack, if the setting `wake.on-read` allows it. Any member does so, also one with no
 * leader. src/client/read/waking.ts is the reader's side.
 *
 * A `Waker` remembers in memory which machines this member is waking, and since when. So all readers wait for the same
 * few machines, and a machine gets one burst of packets in `RESEND_MS` however many readers ask for it.
 */
import { sleep } from '../../base/clock.js';
import { unwatched } from '../../base/deferred.js';
import { type Gap, Shortfall } from '../../base/shortfall.js';
import {
  magicPacket,
  type NetworkCard,
  WAKE_ROUND_PAUSE_MS,
  WAKE_ROUNDS,
} from '../../base/system/network-card.js';
import { MINUTE_MS } from '../../base/values/units.js';
import type { NodeRecord } from '../../catalog/cluster/nodes.js';
import type { ResponseOf } from '../../protocol/calls.js';
import type { Handlers } from '../../protocol/invoke.js';
import { readerFor, type ReaderParts } from '../access/rights-check.js';
import { type ClusterView, holderOf } from '../log/cluster-view.js';
import type { PeerParts } from '../peers/links.js';
import type { Runtime } from '../runtime.js';

const RESEND_MS = 5000;
/** A machine that came, and has been silent for this long when a reader lacks it, has gone off again. */
const GONE_MS = 1500;
/** A machine that has not come after this long is overdue. */
const OVERDUE_MS = MINUTE_MS;
/** This many further machines are woken for each overdue one, so that a row of unplugged PCs is soon passed. */
const STAND_INS = 2;
/** After this long, no read waits for a machine any more. */
const GIVE_UP_MS = 3 * MINUTE_MS;
/** An attempt that all readers have left early is forgotten after this long. */
const ABANDONED_MS = 2 * MINUTE_MS;
/** A machine that was given up on gets a new chance this long after its first packet. */
const FORGET_MS = 10 * MINUTE_MS;
/** Nodes in a request's gaps that cost one point of the rate limit. */
const NODES_PER_POINT = 200;

type WakeParts = ReaderParts & ClusterView & PeerParts & Runtime;

/** When the first and the latest packets were sent to a machine. */
interface Attempt {
  firstAtMs: number;
  sentAtMs: number;
}

export function wakeCalls(parts: WakeParts): Handlers<'wakeForRead'> {
  const waker = new Waker(parts);
  return {
    async wakeForRead({ stale, files }, peer) {
      await readerFor(parts, peer, stale);
      if (!parts.catalog.settings.wakesOnRead)
        return { isOn: false, waking: [], failed: [], unwakeable: [], holders: [] };
      peer.charge(files.flat().reduce((sum, { nodes }) => sum + nodes.length, 0) / NODES_PER_POINT);
      return waker.wakeFor(files);
    },
  };
}

class Waker {
  readonly #attempts = new Map<number, Attempt>();

  constructor(private readonly parts: WakeParts) {}

  /** Wakes the fewest machines that close the gaps of these files. A file that stays unreadable anyway gets none. */
  wakeFor(files: Gap[][]): ResponseOf<'wakeForRead'> {
    const named = new Set(files.flat().flatMap(({ nodes }) => nodes));
    const records = this.parts.catalog.nodes.enrolled().filter(({ id }) => named.has(id));
    this.#forgetEndedAttempts();
    const wakeable = records.filter(({ cards }) => cards.length > 0);
    const failed = wakeable.filter(({ id }) => this.#waitedMs(id) >= GIVE_UP_MS);
    const usable = new Set(wakeable.filter((node) => !failed.includes(node)).map(({ id }) => id));
    const usableOf = ({ nodes, count }: Gap): Gap => ({
      nodes: [...new Set(nodes)].filter((id) => usable.has(id)),
      count,
    });
    const chosen = this.#choose(
      files
        .map((gaps) => gaps.map(usableOf))
        .filter((gaps) => gaps.every(({ nodes, count }) => nodes.length >= count))
        .flat(),
    );
    const waking = wakeable.filter(({ id }) => chosen.has(id));
    // A machine that was given up on still gets packets, since someone may have plugged it in again.
    this.#send([...waking, ...failed]);
    return {
      isOn: true,
      waking: [...chosen],
      failed: failed.map(({ id }) => id),
      unwakeable: [...named].filter((id) => !wakeable.some((node) => node.id === id)),
      holders: records.map((node) => holderOf(this.parts, node)),
    };
  }

  /** Returns the machines of the gaps that are being woken already, and the fewest that must be added. */
  #choose(gaps: Gap[]): Set<number> {
    const chosen = new Set<number>();
    const shortfall = new Shortfall((id) => this.parts.catalog.nodes.get(id)?.replacement);
    for (const { nodes, count } of gaps) {
      const tried = nodes.filter((id) => this.#attempts.has(id));
      const untried = nodes.filter((id) => !this.#attempts.has(id));
      const overdueCount = tried.filter((id) => this.#waitedMs(id) >= OVERDUE_MS).length;
      const more = Math.min(untried.length, count + STAND_INS * overdueCount - tried.length);
      if (more > 0) shortfall.add(untried, more);
      for (const id of tried) chosen.add(id);
    }
    const remedy = shortfall.remedy();
    for (const id of remedy?.of.slice(0, remedy.count) ?? []) chosen.add(id);
    return chosen;
  }

  #waitedMs(id: number): number {
    const attempt = this.#attempts.get(id);
    return attempt ? this.parts.clock.nowMs() - attempt.firstAtMs : 0;
  }

  #forgetEndedAttempts(): void {
    const { clock, links } = this.parts;
    for (const [id, attempt] of this.#attempts) {
      const idleMs = clock.nowMs() - attempt.sentAtMs;
      const hasCome = links.silenceMs(id) < this.#waitedMs(id);
      const wasGivenUp = attempt.sentAtMs + RESEND_MS - attempt.firstAtMs >= GIVE_UP_MS;
      const isOver = hasCome ? idleMs > 2 * RESEND_MS : idleMs > ABANDONED_MS && !wasGivenUp;
      if (isOver || this.#waitedMs(id) > FORGET_MS) this.#attempts.delete(id);
      else if (hasCome && links.silenceMs(id) > GONE_MS) attempt.firstAtMs = clock.nowMs();
    }
  }

  #send(nodes: NodeRecord[]): void {
    const { clock, logger } = this.parts;
    const nowMs = clock.nowMs();
    const cards: NetworkCard[] = [];
    for (const node of nodes) {
      const attempt = this.#attempts.get(node.id);
      if (attempt && nowMs - attempt.sentAtMs < RESEND_MS) continue;
      if (!attempt) logger.info({ node: node.name }, 'Waking a machine for a read');
      this.#attempts.set(node.id, { firstAtMs: attempt?.firstAtMs ?? nowMs, sentAtMs: nowMs });
      cards.push(...node.cards);
    }
    if (cards.length > 0) void unwatched(this.#broadcast(cards));
  }

  async #broadcast(cards: NetworkCard[]): Promise<void> {
    const { clock, endpoint, signal } = this.parts;
    for (let round = 0; round < WAKE_ROUNDS; round++) {
      await Promise.all(
        cards.map(({ mac, broadcast }) => endpoint.network.broadcast(magicPacket(mac), broadcast)),
      );
      await sleep(clock, WAKE_ROUND_PAUSE_MS, signal);
    }
  }
}
