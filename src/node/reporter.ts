import { LanStoreError } from '../base/errors.js';
import { MAX_ADDRESSES } from '../mcast/address-book.js';
import type { Report } from '../protocol/calls.js';
import { invoke } from '../protocol/invoke.js';
import type { Context } from './context.js';
import { acceptReport } from './membership-calls.js';
import type { Neighbours } from './neighbours.js';

const IDLE_SECONDS = 10;

export interface Description {
  name?: string | undefined;
  zone?: string | undefined;
}

/** Tells the leader how this node is, and learns the time and the others' addresses in return. */
export class Reporter {
  #secondsLeft = 0;
  #lastNews = '';
  #contactsDigest: Buffer = Buffer.alloc(0);
  /** The leader that a report is on its way to. */
  #reportingTo: number | undefined;

  constructor(
    private readonly context: Context,
    private readonly neighbours: Neighbours,
    private readonly description: Description,
  ) {}

  everySecond(): void {
    const { catalog, endpoint } = this.context;
    // Any write, and any new node, shows in the applied slot.
    const news = `${catalog.appliedSlot} ${endpoint.network.offload} ${String(this.neighbours.hearsMulticast)}`;
    if (--this.#secondsLeft <= 0 || news !== this.#lastNews) this.reportNow();
    this.#lastNews = news;
  }

  reportNow(): void {
    const { leader } = this.context.consensus;
    this.#secondsLeft = 0;
    if (leader === undefined || leader === this.#reportingTo) return;
    this.#reportingTo = leader;
    this.#secondsLeft = IDLE_SECONDS;
    this.#report(leader)
      .catch(() => (this.#secondsLeft = 0))
      .finally(() => (this.#reportingTo = undefined));
  }

  async #report(leader: number): Promise<void> {
    const { id, links, endpoint, time } = this.context;
    const report = await this.#compose();
    if (leader === id) return acceptReport(this.context, id, report);
    const connection = await links.connect(leader);
    if (!connection) throw new LanStoreError('unreachable', 'The leader does not answer.');
    const answer = await invoke(connection, 'report', { report, digest: this.#contactsDigest });
    if (!this.context.consensus.isLeading) time.follow(answer.timeMs);
    this.#contactsDigest = answer.digest;
    for (const contact of answer.contacts ?? []) endpoint.book.learn(contact);
  }

  async #compose(): Promise<Report> {
    const { shards, endpoint } = this.context;
    return {
      ...this.description,
      ...(await shards.space()),
      addresses: endpoint.network.addresses().slice(0, MAX_ADDRESSES),
      offload: endpoint.network.offload,
      hearsMulticast: this.neighbours.hearsMulticast,
      ignoredDatagrams: endpoint.ignored.foreign + endpoint.ignored.newerFormat,
      newerDatagrams: endpoint.ignored.newerFormat,
    };
  }
}
