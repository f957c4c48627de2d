/**
 * Gives each pack the assignment that it should have, on the leader. It moves no data: repair does that, once a pack's
 * code or machines differ from its assignment (../repair/repair-policy.ts).
 *
 * A pack with no assignment, such as one that release 0.1 stored, joins the group of the largest file in it. A pack
 * whose files have come under another policy (policy-review.ts) takes the strongest of theirs, and keeps its group.
 * The catalog says how far both have got, so a new leader goes on from there.
 */
import { sleep } from '../../base/clock.js';
import { MAX_ASSIGNED_PACKS } from '../../base/limits.js';
import { MINUTE_MS } from '../../base/values/units.js';
import { type Assignment, DEFAULT_POLICY, isSamePolicy } from '../../protocol/availability.js';
import type { CommandOf } from '../../protocol/commands.js';
import { groupOf } from '../placement/cluster-layout.js';
import { randomGroup } from '../placement/place.js';
import { Job, type Worker, type WorkerParts } from '../worker.js';
import { readyToLead, submit, type WriteParts } from '../writes/acknowledgement.js';
import { packsToReview, PolicyLookup } from './policy-review.js';

const CATCH_UP_MS = 300;
const POLL_MS = 10;
const PAGE_PACKS = 200;
const PACING = { factor: 4, busyFactor: 4 };
/** The work runs for about this long, or this many steps, before it rests. */
const SLICE_MS = 10;
const SLICE_STEPS = 2000;
/** Files that share packs stay in one group for up to this many packs, after which the next file begins another. */
const RUN_PACKS = 32;
/** A review that changes nothing is logged only this often. */
const LOG_EVERY_MS = 10 * MINUTE_MS;

export class Assigner implements Worker {
  readonly job: Job;
  /** The assignments that are not in the log yet, by pack number. */
  readonly #pending = new Map<number, CommandOf<'assignPacks'>['packs'][number]>();
  /** How far this leader has reviewed. It may be ahead of the catalog's mark. */
  #reviewedSlot = 0;
  #loggedAtMs = 0;
  /** The present run has been long enough to rest. */
  #hasPaused = false;
  #slice = { startMs: 0, steps: 0 };

  constructor(private readonly parts: WriteParts & WorkerParts) {
    this.job = new Job(parts, 'assignments', 'Cannot assign packs to their groups');
  }

  onLeaderChange(): void {
    this.#reviewedSlot = 0;
  }

  tick(): void {
    if (this.job.isReady && this.#hasWork) this.job.start(() => this.#run());
  }

  /** Waits a little for the work that is due, so that a status does not miss a change of policy or a move. */
  async catchUp(): Promise<void> {
    const { clock, signal } = this.parts;
    const slot = this.parts.catalog.appliedSlot;
    const isDue = (): boolean => this.#hasWork && (this.isBehind || this.#reviewedSlot < slot);
    for (let waitedMs = 0; waitedMs < CATCH_UP_MS && isDue(); waitedMs += POLL_MS) {
      this.tick();
      await sleep(clock, POLL_MS, signal);
    }
  }

  /** Whether some packs have no group yet, or a change of policy has not reached them. */
  get isBehind(): boolean {
    const { consensus, catalog } = this.parts;
    if (!consensus.isLeading) return false;
    const isLong = this.job.state !== 'idle' && this.#hasPaused;
    return (
      isLong || catalog.packs.unassigned(0, 1).length + catalog.policies.changedFolders().length > 0
    );
  }

  get #hasWork(): boolean {
    const { consensus, catalog } = this.parts;
    return consensus.isLeading && (catalog.packs.unassigned(0, 1).length > 0 || this.#isReviewDue);
  }

  get #isReviewDue(): boolean {
    const { policies, tree } = this.parts.catalog;
    if (!policies.needsReviews) return false;
    const slot = Math.max(this.#reviewedSlot, policies.reviewedSlot);
    return policies.changedFolders().length > 0 || tree.stat('/').slot > slot;
  }

  async #run(): Promise<void> {
    this.#hasPaused = false;
    await readyToLead(this.parts);
    this.#pending.clear();
    this.#slice = { startMs: this.parts.clock.nowMs(), steps: 0 };
    await this.#assignGroups();
    if (this.#isReviewDue) await this.#reviewPolicies();
  }

  async #assignGroups(): Promise<void> {
    const { catalog, random } = this.parts;
    const { packs, contents } = catalog;
    const lookup = new PolicyLookup(catalog);
    const assign = async (pack: number, group: number): Promise<void> => {
      if (!this.#pending.has(pack) && !packs.assignmentOf(pack))
        await this.#add(pack, { group, policy: lookup.ofPack(pack) ?? DEFAULT_POLICY });
    };
    let run = { group: randomGroup(random), packs: 0 };
    for (let page = packs.unassigned(0, PAGE_PACKS); page.length > 0;) {
      for (const pack of page) {
        if (this.#pending.has(pack) || packs.assignmentOf(pack)) continue;
        const keptGroup = packs.keptGroupOf(pack);
        const [largest] = keptGroup === undefined ? contents.atEndsOf(pack) : [];
        if (run.packs >= RUN_PACKS) run = { group: randomGroup(random), packs: 0 };
        // A file that has only been changed since the upgrade already has a group.
        const group = keptGroup ?? (largest && this.#ownGroupOf(largest)) ?? run.group;
        for (const other of largest ? contents.packsOf(largest.number) : []) {
          // The pack that it shares with a larger file goes with that one.
          if (contents.atEndsOf(other)[0]?.end === largest?.end) await assign(other, group);
          run.packs++;
          await this.#pace();
        }
        await assign(pack, group);
        await this.#pace();
      }
      page = packs.unassigned(Math.max(...page), PAGE_PACKS);
    }
    await this.#flush();
  }

  /** The group in which a content's first pack lies, unless it only shares that pack with a larger one. */
  #ownGroupOf({ number, end }: { number: number; end: number }): number | undefined {
    const { catalog } = this.parts;
    const [first] = catalog.contents.packsOf(number);
    const isOwn = first !== undefined && catalog.contents.atEndsOf(first)[0]?.end === end;
    return isOwn ? groupOf(catalog, number) : undefined;
  }

  async #reviewPolicies(): Promise<void> {
    const { catalog, clock } = this.parts;
    const { packs, policies, appliedSlot } = catalog;
    const lookup = new PolicyLookup(catalog);
    const sinceSlot = Math.max(this.#reviewedSlot, policies.reviewedSlot);
    const mustLog = policies.changedFolders().length > 0;
    for (const found of packsToReview(catalog, lookup, sinceSlot)) {
      const present = found && packs.assignmentOf(found.pack);
      if (found && present && !isSamePolicy(present.policy, found.policy)) {
        const policy = lookup.ofPack(found.pack);
        if (policy && !isSamePolicy(policy, present.policy))
          await this.#add(found.pack, { group: present.group, policy });
      }
      await this.#pace();
    }
    const isLogDue = mustLog || clock.nowMs() - this.#loggedAtMs >= LOG_EVERY_MS;
    await this.#flush(isLogDue || this.#pending.size > 0 ? appliedSlot : undefined);
    this.#reviewedSlot = appliedSlot;
  }

  async #add(number: number, assignment: Assignment): Promise<void> {
    const [facts] = this.parts.catalog.packs.facts(number, 1);
    if (facts?.number === number) this.#pending.set(number, { pack: facts.id, assignment });
    if (this.#pending.size >= MAX_ASSIGNED_PACKS) await this.#flush();
  }

  async #flush(reviewedSlot?: number): Promise<void> {
    const { clock } = this.parts;
    if (this.#pending.size === 0 && reviewedSlot === undefined) return;
    const packs = [...this.#pending.values()];
    await submit(this.parts, { kind: 'assignPacks', packs, reviewedSlot }, 'quorum');
    this.#pending.clear();
    if (reviewedSlot !== undefined) this.#loggedAtMs = clock.nowMs();
  }

  async #pace(): Promise<void> {
    const { clock } = this.parts;
    const workMs = clock.nowMs() - this.#slice.startMs;
    if (++this.#slice.steps < SLICE_STEPS && workMs < SLICE_MS) return;
    this.#hasPaused = true;
    await this.job.rest(Math.min(workMs, 10 * SLICE_MS), PACING);
    this.#slice = { startMs: clock.nowMs(), steps: 0 };
  }
}
