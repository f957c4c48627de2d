/**
 * Relayed uploads: a member encodes a client's pack and sends out the shards, so that the client's link need not carry
 * the parity. The leader picks the relay with `RelayRotation`, and `relayCalls` does the work.
 *
 * A relay is not trusted: the client checks each holder's own receipt (src/client/write/pack-relays.ts). A relay that
 * is at its limits answers `busy`, and the client sends the pack itself.
 */
import { BufferPool } from '../../base/buffer-pool.js';
import { LanStoreError } from '../../base/errors.js';
import { MIB } from '../../base/limits.js';
import type { NodeRecord } from '../../catalog/cluster/nodes.js';
import { PACK_BYTES } from '../../client/write/packer.js';
import type { Code, ErasureCodec } from '../../fec/codec.js';
import type { RequestOf, ResponseOf } from '../../protocol/calls.js';
import type { Handlers } from '../../protocol/invoke.js';
import { codedBytesOf, sendPack, type ShardTransport } from '../../shards/pack-sender.js';
import type { Authority } from '../access/authority.js';
import type { ClusterView } from '../log/cluster-view.js';
import type { PeerParts } from '../peers/links.js';
import { authorize, type ShardCallParts, type TicketParts } from './shard-calls.js';

/**
 * Packs that a node relays at once. Each holds some of the node's memory for arriving data until its shards are sent,
 * and enough must stay free for the shards that other relays send here.
 */
const MAX_RELAYED_PACKS = 2;
/** Memory for the shards of the packs that are being relayed. */
const MAX_CODED_BYTES = 26 * MIB;
/** Shard buffers that are kept for reuse. */
const POOLED_BYTES = 13 * MIB;
/** The client is told this much of a holder's error message. */
const MAX_CAUSE_CHARACTERS = 1000;

function isRelayable(code: Code, bytes: number): boolean {
  return bytes > 0 && bytes <= PACK_BYTES && codedBytesOf(code, bytes) <= MAX_CODED_BYTES;
}

/** On the leader: picks the relay of a pack from among its holders, the least recently used first. */
export class RelayRotation {
  readonly #turns = new Map<number, number>();
  #turnCount = 0;

  constructor(private readonly parts: ClusterView & PeerParts) {}

  offer(
    { bytes, relaying }: RequestOf<'placePack'>,
    code: Code,
    nodes: NodeRecord[],
  ): ResponseOf<'placePack'>['relay'] {
    const { catalog, presence, id: leader } = this.parts;
    const route = catalog.settings.get('upload.route');
    const isForced = route === 'relay';
    if (
      !relaying ||
      !isRelayable(code, bytes) ||
      !(isForced || (route === 'auto' && relaying.isWanted && code.m > 0))
    )
      return undefined;
    const isIdle = (id: number): boolean => {
      const report = presence.reportOf(id);
      return report !== undefined && !report.isBusy && report.bytesPerSecond === undefined;
    };
    // The leader comes last, since everyone waits for it.
    const rank = ({ id }: NodeRecord): number =>
      id === leader ? Infinity : (this.#turns.get(id) ?? 0);
    const [chosen] = nodes
      .slice(0, code.k + code.m)
      .filter(
        ({ id, role }) =>
          role === 'member' && !relaying.shunned.includes(id) && (isForced || isIdle(id)),
      )
      .sort((a, b) => rank(a) - rank(b));
    if (!chosen) return undefined;
    this.#turns.set(chosen.id, ++this.#turnCount);
    return { index: nodes.indexOf(chosen), signingKeys: nodes.map(({ signingKey }) => signingKey) };
  }
}

interface RelayParts extends TicketParts, ShardCallParts, PeerParts {
  authority: Authority;
  codec: ErasureCodec;
}

export function relayCalls(parts: RelayParts, own: Handlers<'writeShard'>): Handlers<'relayPack'> {
  const { clock, codec, links, endpoint, authority, traffic } = parts;
  const pool = new BufferPool(POOLED_BYTES);
  const load = { packs: 0, codedBytes: 0 };
  const isSaturated = (node: number): boolean => {
    const key = links.keyOf(node);
    return (key && endpoint.connectionTo(key)?.channel.isSaturated) ?? false;
  };

  return {
    async relayPack({ ticket, pack: id, code, holders }, caller) {
      const { body: content, key } = caller;
      const { scope, maxBytes } = authorize(parts, ticket, key, 'write', id);
      if (
        !isRelayable(code, content.length) ||
        holders.length < code.k + code.m ||
        new Set(holders).size < holders.length
      )
        throw new LanStoreError(
          'invalid-argument',
          'The pack is too large to relay, or lacks holders.',
        );
      const codedBytes = codedBytesOf(code, content.length);
      if (load.packs >= MAX_RELAYED_PACKS || load.codedBytes + codedBytes > MAX_CODED_BYTES)
        throw new LanStoreError('busy', 'The node is relaying other packs.');
      // The relay's ticket has the client's scope and limit, so that the holders still enforce the client's quota.
      const onward = authority.ticket(endpoint.key, 'write', scope, maxBytes);
      const failures = new Map<number, ResponseOf<'relayPack'>['failures'][number]>();
      const transport: ShardTransport<number> = {
        clock,
        codec,
        pool,
        signal: caller.signal,
        isSaturated,
        async write(node, description, body, signal) {
          if (node === parts.id)
            return (await own.writeShard({ ...description, ticket }, { ...caller, body, signal }))
              .receipt;
          await parts.sending.wait(caller.connection.channel.party, body.length, signal);
          const { receipt } = await links.call(
            node,
            'writeShard',
            { ...description, ticket: onward },
            { body, signal },
          );
          traffic.writtenBytes += body.length;
          return receipt;
        },
        onHolderFailed: (node, error) =>
          void failures.set(node, {
            node,
            code: error instanceof LanStoreError ? error.code : 'internal',
            message: error.message.slice(0, MAX_CAUSE_CHARACTERS),
            isChoked: isSaturated(node),
          }),
      };
      load.packs++;
      load.codedBytes += codedBytes;
      try {
        const receipts = (await sendPack(transport, { id, content, code, holders })) ?? [];
        return {
          receipts: receipts.map(({ holder, receipt }) => ({ node: holder, receipt })),
          failures: [...failures.values()],
        };
      } finally {
        load.packs--;
        load.codedBytes -= codedBytes;
      }
    },
  };
}
