import { throwIfAborted } from '../base/abort.js';
import { LanStoreError } from '../base/errors.js';
import { MAX_REPORTED_SHARDS } from '../base/limits.js';
import { MAX_ADDRESSES } from '../mcast/address-book.js';
import type { Report } from '../protocol/calls.js';
import type { Context } from './context.js';
import type { Collector } from './healing/collector.js';
import type { Scrubber } from './healing/scrubber.js';
import type { Neighbours } from './neighbours.js';
import { isBanishment } from './twins.js';

const IDLE_SECONDS = 10;
/** In a large cluster, the leader gets about this many routine reports a second from all nodes together. */
const REPORTS_PER_SECOND = 2;

export interface Description {
  name?: string | undefined;
  zone?: string | undefined;
}

export interface ReporterParts extends Description {
  neighbours: Neighbours;
  collector: Collector;
  scrubber: Scrubber;
  /** The larger of this machine's CPU and memory load, from 0 to 1. */
  load(): number;
  /** On the leader, for its own report. */
  accept(report: Report): Promise<boolean>;
  onBanished(why: LanStoreError): void;
}

/** Tells the leader how this node is and what has changed, and learns the time and the others' addresses in return. */
export class Reporter {
  isLeaving = false;
  /** The leader has said that nothing waits for this node any more. */
  mayLeave = false;
  readonly #startedAtMs: number;
  #secondsLeft = 0;
  #lastNews = '';
  #contactsDigest: Buffer = Buffer.alloc(0);
  /** The leader that a report is on its way to. */
  #reportingTo: number | undefined;

  constructor(
    private readonly context: Context,
    private readonly parts: ReporterParts,
  ) {
    this.#startedAtMs = context.clock.nowMs();
  }

  everySecond(): void {
    const { endpoint, notes, catalog } = this.context;
    const { neighbours, collector, scrubber } = this.parts;
    const { offered, creatingShards, surplusShards } = collector.report();
    // While many nodes take an upload, each need not say so every second.
    const hasTurn =
      this.#secondsLeft %
        Math.ceil(catalog.roster.nodes().length / (4 * REPORTS_PER_SECOND) || 1) ===
      0;
    const news = [
      endpoint.network.offload,
      neighbours.hearsMulticast,
      notes.current.scrub.number,
      offered.length,
      creatingShards,
      surplusShards,
    ].join();
    if (--this.#secondsLeft > 0 && !scrubber.hasFindings && (news === this.#lastNews || !hasTurn))
      return;
    if (this.reportNow()) this.#lastNews = news;
  }

  /** False if there is no leader, or a report is on its way already. */
  reportNow(): boolean {
    const { consensus, catalog } = this.context;
    const { leader } = consensus;
    this.#secondsLeft = 0;
    if (leader === undefined || leader === this.#reportingTo) return false;
    this.#reportingTo = leader;
    this.#secondsLeft = Math.max(
      IDLE_SECONDS,
      Math.ceil(catalog.roster.nodes().length / REPORTS_PER_SECOND),
    );
    this.#report(leader)
      .catch((error: unknown) => {
        this.#secondsLeft = 0;
        if (isBanishment(error)) this.parts.onBanished(error);
      })
      .finally(() => (this.#reportingTo = undefined));
    return true;
  }

  async #report(leader: number): Promise<void> {
    const { id, links, endpoint, time, consensus } = this.context;
    const report = await this.#compose();
    if (leader === id) {
      this.mayLeave = await this.parts.accept(report);
      return;
    }
    const answer = await links.call(leader, 'report', { report, digest: this.#contactsDigest });
    if (!consensus.isLeading) time.follow(answer.timeMs);
    [this.#contactsDigest, this.mayLeave] = [answer.digest, answer.mayLeave];
    for (const contact of answer.contacts ?? []) endpoint.book.learn(contact);
  }

  async #compose(): Promise<Report> {
    const { shards, endpoint, notes, clock, signal } = this.context;
    const { name, zone, neighbours, collector, scrubber } = this.parts;
    const space = await shards.space();
    throwIfAborted(signal);
    const [unsettled, found] = [collector.report(), scrubber.report()];
    return {
      name,
      zone,
      ...space,
      ...unsettled,
      ...found,
      offered: [...found.offered, ...unsettled.offered].slice(0, MAX_REPORTED_SHARDS),
      addresses: endpoint.network.addresses().slice(0, MAX_ADDRESSES),
      offload: endpoint.network.offload,
      hearsMulticast: neighbours.hearsMulticast,
      ignoredDatagrams: endpoint.ignored.foreign + endpoint.ignored.newerFormat,
      newerDatagrams: endpoint.ignored.newerFormat,
      run: notes.current.run,
      availability: Math.round(notes.current.availability / 1000),
      load: Math.round(1000 * Math.min(1, this.parts.load())),
      uptimeMs: Math.round(clock.nowMs() - this.#startedAtMs),
      isLeaving: this.isLeaving,
    };
  }
}
