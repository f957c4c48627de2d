/**
 * What a member does once it has caught up after damage, a rollback or a fork: it records an event that says what
 * happened, and merges in the files that only its diverged catalog knew. (`lanstore recover` is in ../lifecycle.)
 *
 * The pending work is on disk, in the local state and the kept catalogs. It is cleared only after the log has taken its
 * commands, so it survives a restart.
 */
import { throwIfAborted } from '../../base/abort.js';
import { sleep } from '../../base/clock.js';
import { LanStoreError, present } from '../../base/errors.js';
import { MAX_UNDONE_CHANGES } from '../../base/limits.js';
import { plural, SECOND_MS } from '../../base/values/units.js';
import type { Catalog } from '../../catalog/catalog.js';
import { levelOf } from '../../catalog/commands/command-table.js';
import type { Command } from '../../protocol/commands.js';
import type { Handlers } from '../../protocol/invoke.js';
import type { ClusterEvent } from '../../protocol/monitoring.js';
import type { LocalState } from '../local-state.js';
import { notLeader } from '../log/consensus.js';
import type { CatalogDisk } from '../log/catalog-disk.js';
import type { PeerParts } from '../peers/links.js';
import { Job, type Worker, type WorkerParts } from '../worker.js';
import { submit, type WriteParts } from '../writes/acknowledgement.js';
import { adoptionsOf } from './forked-entries.js';

const RETRY_MS = 5 * SECOND_MS;
const MAX_AWAITED_MS = 30 * SECOND_MS;
/** An `endFork` that carries nothing over. It only tells clients that the history has changed. */
const BARE_END_FORK: Command = { kind: 'endFork', edition: 0, undone: [] };
/** The only commands that the leader proposes at another member's request. */
const PROPOSABLE: Command['kind'][] = ['adoptEntries', 'endFork', 'noteEvents', 'readmitNodes'];

interface RecoveryParts extends WriteParts, PeerParts, WorkerParts {
  catalogDisk: CatalogDisk;
  localState: LocalState;
}

export class MetadataRecovery implements Worker {
  readonly job: Job;
  readonly delaysStop = true;
  /** The protocol level that a merge needs. It rises once a diverged catalog turns out to have a history to merge. */
  #neededLevel = 1;

  constructor(private readonly parts: RecoveryParts) {
    this.job = new Job(parts, 'metadata-recovery', 'Cannot finish the repair of the catalog');
  }

  calls(): Handlers<'proposeRepair'> {
    return { proposeRepair: ({ command }) => this.#submit(command) };
  }

  tick(): void {
    const { consensus } = this.parts;
    if (!this.#hasWork || consensus.leader === undefined || !consensus.isRunRecorded) return;
    this.job.start(
      () => this.#work(),
      () => this.job.postpone(RETRY_MS),
    );
  }

  /** Resolves once no work is pending, or after `MAX_AWAITED_MS`. */
  async untilRecorded(): Promise<void> {
    const { clock, signal } = this.parts;
    const untilMs = clock.nowMs() + MAX_AWAITED_MS;
    while (this.#hasWork && clock.nowMs() < untilMs) await sleep(clock, SECOND_MS, signal);
  }

  get #canMerge(): boolean {
    const { catalogDisk, catalog } = this.parts;
    return catalogDisk.hasDiverged && catalog.protocolLevel.current >= this.#neededLevel;
  }

  get #hasWork(): boolean {
    const { incidents, current } = this.parts.localState;
    return incidents.length > 0 || current.hasLedForgetful === true || this.#canMerge;
  }

  async #work(): Promise<void> {
    const { localState, catalog } = this.parts;
    if (localState.current.hasLedForgetful) await this.#endLostHistory();
    const { incidents } = localState;
    const outcome =
      catalog.nodes.members().length > 1
        ? 'It has caught up with the other members.'
        : 'It is the only member, and goes on with what it has.';
    for (const incident of incidents)
      await this.#record('metadata', 'warning', `${incident}. ${outcome}`);
    await localState.change({ incidents: localState.incidents.slice(incidents.length) });
    while (this.#canMerge)
      if (!(await this.parts.catalogDisk.mergeDiverged((diverged) => this.#merge(diverged))))
        await this.#record(
          'fork',
          'danger',
          'cannot read the catalog that it had kept aside. Files that only that catalog knew are missing, unless another member has them.',
        );
  }

  /**
   * The history that a restored cluster has lost is a fork that only clients know. Ending it makes them list everything
   * anew, and makes synced folders send what is missing.
   */
  async #endLostHistory(): Promise<void> {
    const { localState, catalog } = this.parts;
    if (catalog.protocolLevel.current >= levelOf(BARE_END_FORK)) await this.#propose(BARE_END_FORK);
    await localState.change({ hasLedForgetful: undefined });
  }

  async #merge(diverged: Catalog): Promise<void> {
    const { catalog, clock, signal } = this.parts;
    const partedSlot = diverged.lineage.partedAfter(catalog.lineage);
    if (partedSlot === undefined) return;
    this.#neededLevel = levelOf(BARE_END_FORK);
    if (catalog.protocolLevel.current < this.#neededLevel)
      throw catalog.protocolLevel.refusal(this.#neededLevel);
    await this.#propose({ kind: 'readmitNodes', nodes: diverged.nodes.enrolled() });
    const files = new Set<string>();
    let refused = 0;
    for (const adoption of adoptionsOf(diverged, catalog, partedSlot)) {
      if (adoption.entries.length > 0) refused += await this.#propose(adoption);
      else await sleep(clock, 0, signal);
      for (const entry of adoption.entries)
        if (entry.kind === 'version') files.add(entry.file.toString('hex'));
    }
    const undone = diverged.audit.changesMissingIn(catalog.audit, MAX_UNDONE_CHANGES);
    await this.#propose({
      kind: 'endFork',
      edition: diverged.keyring.edition()?.number ?? 0,
      undone,
    });
    const rights =
      undone.length > 0
        ? ` So ${undone.length === 1 ? 'is' : 'are'} ${undone.length === MAX_UNDONE_CHANGES ? 'at least ' : ''}${plural(undone.length, 'change')} to users, grants or settings, which may give back rights that were taken away: see "fork" in "lanstore audit".`
        : '';
    const failures = refused > 0 ? ` ${plural(refused, 'name')} could not be placed.` : '';
    await this.#record(
      'fork',
      'danger',
      `had another history than the cluster, as happens when a voter's disk is put back to an earlier state. ` +
        `The ${plural(files.size, 'file')} saved only there ${files.size === 1 ? 'is' : 'are'} in the cluster again, ` +
        `under a numbered name where the name was taken.${failures} ` +
        `Removals and moves that were made only there are undone.${rights}`,
    );
  }

  async #record(
    kind: ClusterEvent['kind'],
    level: ClusterEvent['level'],
    predicate: string,
  ): Promise<void> {
    const { id, catalog, time, logger } = this.parts;
    const node = present(catalog.nodes.get(id)).name;
    const message = `${node} ${predicate}`;
    await this.#propose({
      kind: 'noteEvents',
      events: [{ atMs: time.nowMs(), kind, level, message, node }],
    });
    logger.warn({}, message);
  }

  /** Has the leader commit a command. Returns how many of its operations were refused. */
  async #propose(command: Command): Promise<number> {
    const { id, consensus, links, signal } = this.parts;
    const { leader } = consensus;
    if (leader === undefined) throw notLeader();
    const { refused } = await (leader === id
      ? this.#submit(command)
      : links.call(leader, 'proposeRepair', { command }, { signal }));
    throwIfAborted(signal);
    return refused;
  }

  /** Commits a command. It runs on the leader. */
  async #submit(command: Command): Promise<{ refused: number }> {
    if (!PROPOSABLE.includes(command.kind))
      throw new LanStoreError('denied', `A member may not propose ${command.kind}.`);
    const { refusals = [] } = await submit(this.parts, command, 'availableCopies');
    return { refused: refusals.length };
  }
}
