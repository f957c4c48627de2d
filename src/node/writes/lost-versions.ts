/**
 * Keeps a version that is lost for good from being restored or copied, which would make a file unreadable. The leader
 * takes such operations out of a `publish` call before it proposes the rest.
 */

import type { Peer } from '../../mcast/channel/channel.js';
import type { ResponseOf } from '../../protocol/calls.js';
import type { Operation } from '../../protocol/operations.js';
import { accessCheckFor, actorOf } from '../access/rights-check.js';
import type { LogParts } from '../log/cluster-view.js';

type PublishOutcome = ResponseOf<'publish'>;

/** Passes the other operations to `publish`, and returns the outcome of all by their indexes in `operations`. */
export async function withoutLostVersions(
  parts: LogParts,
  peer: Peer,
  operations: Operation[],
  publish: (operations: Operation[]) => Promise<PublishOutcome>,
): Promise<PublishOutcome> {
  const refused: PublishOutcome['refusals'] = [];
  const kept: Operation[] = [];
  const keptIndexes: number[] = [];
  for (const [index, operation] of operations.entries()) {
    const message = describeLoss(parts, peer, operation);
    if (message === undefined) {
      kept.push(operation);
      keptIndexes.push(index);
    } else refused.push({ index, code: 'corrupt', message });
  }
  if (refused.length === 0) return publish(operations);

  const { refusals, notes, done } = await publish(kept);
  const reindexed = <T extends { index: number }>(outcome: T): T => ({
    ...outcome,
    index: keptIndexes[outcome.index] ?? outcome.index,
  });
  return {
    refusals: [...refused, ...refusals.map(reindexed)].sort((a, b) => a.index - b.index),
    notes: notes.map(reindexed),
    done,
  };
}

/** The refusal for an operation that would reuse a lost version. Shards on nodes that are only off are not lost. */
function describeLoss(parts: LogParts, peer: Peer, operation: Operation): string | undefined {
  const { catalog } = parts;
  const id = reusedVersion(operation);
  const version = id && catalog.history.withId(id);
  if (!version || !catalog.packs.hasLostPart(version.content, version.size)) return undefined;
  // Whoever may not read it gets the usual refusal, which tells nothing of the file.
  const accessCheck = accessCheckFor(parts, actorOf(parts, peer));
  if (!accessCheck.decide(version.entry, 'read').isAllowed) return undefined;
  const what =
    operation.kind === 'restore'
      ? `Version ${version.ordinal} cannot be restored`
      : `Version ${version.ordinal} of the source cannot be copied`;
  return `${what}: it is lost for good, since too many of its shards are damaged or were on removed machines. Choose another from "lanstore versions", or store the file again.`;
}

/** The version that a restore or a plain copy reuses. A link that comes with a proof is checked by `Deduplication`. */
function reusedVersion(operation: Operation): Buffer | undefined {
  if (operation.kind === 'restore') return operation.version;
  return operation.kind === 'linkFile' && !operation.proof ? operation.source : undefined;
}
