/**
 * Gives one pack's repair to a member, the builder, and checks what it returns. It runs on the leader, for
 * repair-scheduler.ts.
 *
 * A shard enters the round's results only with a valid receipt from its target, and a recoded pack only with all its
 * shards. Its only state is the penalties of nodes that have failed, which get no shards for a while.
 */
import { Scope, throwIfAborted } from '../../base/abort.js';
import { hasCode, messageOf, present } from '../../base/errors.js';
import { packIdFor } from '../../base/ids.js';
import { SECOND_MS } from '../../base/values/units.js';
import { ShardLayout } from '../../fec/layout.js';
import { batchesOf } from '../../fec/stripes.js';
import type { Assignment } from '../../protocol/availability.js';
import type { RequestOf, ResponseOf } from '../../protocol/calls.js';
import type { RepairRound } from '../../protocol/calls/shard-calls.js';
import type { CommandOf } from '../../protocol/commands.js';
import type { Pack } from '../../protocol/records.js';
import { isValidReceipt } from '../../security/credentials.js';
import { Penalties } from '../../shards/penalties.js';
import { holderOf } from '../log/cluster-view.js';
import type { PeerParts } from '../peers/links.js';
import type { ScanParts } from './health-scan.js';
import type { RepairPlan } from './repair-policy.js';
import { newPackBytes, type ShardRebuilder } from './shard-rebuilder.js';

/** The time that a builder gets for each batch of a pack's shards. */
const BATCH_TIMEOUT_MS = 30_000;
/** A limited node shares its bandwidth with clients, so the timeout grows by this multiple of the transfer time. */
const LIMITED_FACTOR = 10;

export interface RepairTask {
  pack: Pack;
  repair: RepairPlan;
  bytes: number;
  /** The task may slow down for busy PCs, because nobody is waiting for it and its pack is not in danger. */
  mayYield: boolean;
  compaction?: RequestOf<'mendPack'>['compaction'];
  /** That of the pack which a compaction makes. */
  assignment?: Assignment | undefined;
}

export type RoundResults = Pick<CommandOf<'endRepair'>, 'moves' | 'recoded' | 'compacted'>;

export interface DispatcherParts extends ScanParts, PeerParts {}

export class RepairDispatcher {
  readonly penalties: Penalties;

  constructor(
    private readonly parts: DispatcherParts,
    private readonly rebuilder: ShardRebuilder,
  ) {
    this.penalties = new Penalties(parts.clock);
  }

  /**
   * Has a task carried out, and adds what was stored to `results`. False if it added nothing. `number` is unique within
   * the round, and goes into the id of a recoded pack.
   */
  async dispatch(
    { pack, repair: { targets, code }, bytes, compaction, assignment }: RepairTask,
    round: RepairRound,
    number: number,
    results: RoundResults,
  ): Promise<boolean> {
    const { parts } = this;
    const { catalog, consensus, clock } = parts;
    const targetNodes = targets.map(({ node }) => node);
    const builder = this.#builderFor(targetNodes);
    const recode = code && {
      id: packIdFor(round.transaction, number),
      code: { ...code, codec: catalog.settings.codecFor(code) },
    };
    const packBytes = newPackBytes({ pack, compaction });
    const { id } = recode ?? pack;
    const { k } = code ?? pack.code;
    const layout = new ShardLayout(packBytes, k);
    const sources = [pack, ...(compaction?.others ?? [])].flatMap(({ shards }) => shards);
    const nodes = new Set([...sources, ...targets].map(({ node }) => node));
    const holders = [...nodes].map((id) => holderOf(parts, present(catalog.nodes.get(id))));
    for (const node of [builder, ...targetNodes]) consensus.feedDirectly(node);

    const scope = new Scope(parts.signal);
    const limitedMs =
      (LIMITED_FACTOR * SECOND_MS * bytes) / this.lowestBandwidthLimit([builder, ...nodes]);
    const batchCount = batchesOf(targets, layout).length;
    const cancel = clock.after(batchCount * (BATCH_TIMEOUT_MS + limitedMs), () => scope.end());
    let receipts: ResponseOf<'mendPack'>['receipts'] = [];
    try {
      const request = { round, pack, holders, targets, recode, compaction };
      ({ receipts } = await (builder === parts.id
        ? this.rebuilder.rebuild(request, scope.signal)
        : parts.links.call(builder, 'mendPack', request, { signal: scope.signal })));
      for (const { index, node } of targets)
        if (!receipts.some((one) => one.index === index)) this.penalties.add(node);
    } catch (error) {
      throwIfAborted(parts.signal);
      // `unavailable` means that too few source shards could be read, which is not the builder's fault.
      if (!hasCode(error, 'unavailable')) this.penalties.add(builder);
      parts.logger.warn(
        { pack: pack.id.toString('hex'), cause: messageOf(error) },
        'Cannot repair a pack',
      );
    } finally {
      cancel();
      scope.end();
    }

    const stored = targets.flatMap(({ index, node }) => {
      const { root, receipt } = receipts.find((one) => one.index === index) ?? {};
      if (!root || !receipt || !(recode ?? pack.shards[index]?.root.equals(root))) return [];
      const { signingKey } = present(catalog.nodes.get(node));
      return isValidReceipt({ pack: id, packBytes, k, index, root }, receipt, signingKey)
        ? { index, node, root }
        : [];
    });
    for (const { node } of stored) this.penalties.recordSuccess(node);
    if (!recode)
      results.moves.push(...stored.map(({ index, node }) => ({ pack: id, index, node })));
    else if (stored.length < targets.length) return false;
    else {
      const shards = stored.map(({ node, root }) => ({ node, root }));
      const made = { pack: { ...recode, bytes: packBytes, shards }, shardBytes: layout.shardBytes };
      if (compaction)
        results.compacted = { ...made, relocations: compaction.relocations, assignment };
      else results.recoded.push({ ...made, replaces: pack.id });
    }
    return stored.length > 0;
  }

  /** In bytes a second. */
  lowestBandwidthLimit(nodes: number[]): number {
    const { presence } = this.parts;
    return Math.min(...nodes.map((node) => presence.reportOf(node)?.bytesPerSecond ?? Infinity));
  }

  isBusy(node: number): boolean {
    return this.parts.presence.reportOf(node)?.isBusy ?? false;
  }

  /**
   * Prefers a target, so that a single shard is stored where it is made. The builder must be a member, because a
   * storage-only node is not trusted with tickets for other nodes' shards.
   */
  #builderFor(targets: number[]): number {
    const { id, presence, random, catalog } = this.parts;
    const others = presence.upMembers().filter((node) => !this.penalties.has(node.id));
    const members = targets.filter((node) => catalog.nodes.get(node)?.role === 'member');
    const target = members.find((node) => !this.isBusy(node)) ?? members[0];
    return target ?? others[Math.floor(random.fraction() * others.length)]?.id ?? id;
  }
}
