/**
 * The leader's side of an upload, in the order in which src/client/write calls it: `survey` finds what is stored
 * already, `openTransaction` issues the write ticket, `placePack` picks the holders, `commitPacks` checks their
 * receipts, and `publish` gives the files their names.
 *
 * The answer to the last `publish` acknowledges the write: see ../writes/acknowledgement.ts.
 */
import { LanStoreError, present } from '../../base/errors.js';
import { transactionIdFor } from '../../base/ids.js';
import { splitPath } from '../../base/paths.js';
import { maxUploadBytes } from '../../catalog/commands/file-commands.js';
import { ShardLayout } from '../../fec/layout.js';
import type { ResponseOf } from '../../protocol/calls.js';
import type { Handlers } from '../../protocol/invoke.js';
import type { Operation } from '../../protocol/operations.js';
import type { Pack } from '../../protocol/records.js';
import { isValidReceipt } from '../../security/credentials.js';
import type { Authority } from '../access/authority.js';
import { actorOf, readerFor, type ReaderParts } from '../access/rights-check.js';
import { holderOf, type LogParts } from '../log/cluster-view.js';
import type { PeerParts } from '../peers/links.js';
import type { CatalogGc } from '../repair/catalog-gc.js';
import { readyToLead, submit, type WriteParts } from '../writes/acknowledgement.js';
import { Deduplication } from '../writes/deduplication.js';
import { withoutLostVersions } from '../writes/lost-versions.js';
import { UploadPlacement } from '../writes/upload-placement.js';
import { RelayRotation } from './relay-calls.js';

/** Operations, or steps of a survey, that cost one point of the rate limit. */
const OPERATIONS_PER_POINT = 40;

interface UploadParts extends ReaderParts, WriteParts, PeerParts {
  authority: Authority;
  catalogGc: CatalogGc;
}

export function uploadCalls(
  parts: UploadParts,
): Handlers<'survey' | 'openTransaction' | 'placePack' | 'commitPacks' | 'publish'> {
  const { catalog, authority, catalogGc } = parts;
  const rotation = new RelayRotation(parts);
  const placement = new UploadPlacement(parts);
  return {
    async survey({ files }, peer) {
      await readyToLead(parts);
      const { actor, accessCheck } = await readerFor(parts, peer, false);
      const deduplication = new Deduplication(parts, actor.id);
      const findings = files.map((file) => deduplication.survey(file, accessCheck));
      peer.charge((accessCheck.steps + deduplication.steps) / OPERATIONS_PER_POINT);
      const { id, quotaBytes } = actor;
      if (quotaBytes === undefined) return { findings };
      return {
        findings: files.map(({ path }, at) => {
          const names = splitPath(path);
          const mayWrite = accessCheck.decide(names, 'write').isAllowed;
          const replacedBytes = mayWrite ? catalog.tree.bytesSavedBy(id, names) : undefined;
          return { ...present(findings[at]), replacedBytes };
        }),
        quota: { quotaBytes, usedBytes: catalog.accounts.usedBytes(id) },
      };
    },

    async openTransaction({ request, upload }, peer) {
      const transaction = transactionIdFor(peer.key, upload);
      await submit(parts, { kind: 'openTransaction', transaction }, 'quorum', { peer, request });
      catalogGc.noteUpload(transaction, peer.connection);
      const { quotaBytes } = actorOf(parts, peer);
      return {
        ticket: authority.ticket(
          peer.key,
          'write',
          transaction,
          quotaBytes === undefined ? undefined : maxUploadBytes(quotaBytes),
        ),
      };
    },

    async placePack(request, peer) {
      await readyToLead(parts);
      const { nodes, ...placed } = placement.place(request, peer.connection);
      const code = { ...placed.code, codec: catalog.settings.codecFor(placed.code) };
      return {
        ...placed,
        code,
        holders: nodes.map((node) => holderOf(parts, node)),
        relay: rotation.offer(request, code, nodes),
      };
    },

    async commitPacks({ request, transaction, packs: stored }, peer) {
      await readyToLead(parts);
      const packs = stored.map(({ pack, receipts, replaces, ...named }) => {
        checkReceipts(parts, pack, receipts);
        const { shardBytes } = new ShardLayout(pack.bytes, pack.code.k);
        const assignment =
          catalog.protocolLevel.current < 2
            ? undefined
            : (named.assignment ?? placement.assignmentFor(peer.connection));
        return { pack, replaces, shardBytes, assignment };
      });
      await submit(parts, { kind: 'commitPacks', transaction, packs }, 'quorum', { peer, request });
      catalogGc.noteUpload(transaction, peer.connection);
      return {};
    },

    async publish({ request, ...commit }, peer) {
      peer.charge(commit.operations.length / OPERATIONS_PER_POINT);
      // Ending an upload must work with too few nodes for a write, or its packs would stay pinned.
      const durability =
        commit.operations.length > 0 || commit.journal ? 'allCopies' : 'availableCopies';
      await readyToLead(parts);
      const deduplication = new Deduplication(parts, actorOf(parts, peer).id, commit.transaction);
      const propose = async (asked: Operation[]): Promise<ResponseOf<'publish'>> => {
        const operations = asked.map((operation) => deduplication.annotate(operation));
        const command = { kind: 'publish' as const, ...commit, operations };
        const outcome = await submit(parts, command, durability, { peer, request });
        const { refusals = [], notes = [], done = [] } = outcome;
        return { refusals, notes, done };
      };
      // A journal's numbered batch has no restores or copies to filter out, and its outcome goes by tags, not indexes.
      return commit.journal?.batch === undefined
        ? withoutLostVersions(parts, peer, commit.operations, propose)
        : propose(commit.operations);
    },
  };
}

/** A pack is committed only with signed receipts from k+m different nodes. */
function checkReceipts(
  { catalog }: LogParts,
  { id, bytes, code, shards }: Pack,
  receipts: Buffer[],
): void {
  if (new Set(shards.map(({ node }) => node)).size < shards.length) {
    throw new LanStoreError('denied', 'Two shards of the pack are on one node.');
  }
  shards.forEach(({ node, root }, index) => {
    const signer = catalog.nodes.get(node);
    const receipt = receipts[index];
    const shard = { pack: id, packBytes: bytes, k: code.k, index, root };
    if (signer?.standing === 'removed')
      throw new LanStoreError(
        'unavailable',
        `${signer.name} was removed during the upload. Start it again.`,
      );
    if (!signer || !receipt || !isValidReceipt(shard, receipt, signer.signingKey)) {
      throw new LanStoreError('denied', `Shard ${index} of the pack has no valid receipt.`);
    }
  });
}
