/**
 * Sends a pack once, to a relay: a node that codes it and spreads the shards. Each `PackWriter` has its own.
 *
 * Nothing is taken on the relay's word. The client codes the pack too, to learn the roots of its shards, and accepts
 * only receipts in which each holder has signed the right root.
 */
import { Scope, throwIfAborted } from '../../base/abort.js';
import { every } from '../../base/clock.js';
import { unwatched } from '../../base/deferred.js';
import { LanStoreError, present } from '../../base/errors.js';
import { rootsOf } from '../../fec/stripes.js';
import type { ResponseOf } from '../../protocol/calls.js';
import type { Holder } from '../../protocol/calls/declare.js';
import { isValidReceipt } from '../../security/credentials.js';
import type { PlacedPack, ShardReceipt } from '../../shards/pack-sender.js';
import { SLOW_LINK_PENALTY_MS, Penalties } from '../../shards/penalties.js';
import type { LinkPermit } from './route-choice.js';
import type { Session } from '../cluster/session.js';

const WATCH_MS = 100;
/**
 * To spread a pack, a relay gets this many times as long as it took to receive it. The minimum exceeds the relay's
 * own timeout for a holder.
 */
const SPREAD_FACTOR = 10;
const MIN_SPREAD_MS = 6000;

type RelayOffer = NonNullable<ResponseOf<'placePack'>['relay']>;
type RelayAnswer = ResponseOf<'relayPack'>;

interface RelayParts {
  session: Session;
  signal: AbortSignal;
  isPenalized(node: number): boolean;
  onFailure(holder: Holder, error: Error, isChoked: boolean): void;
}

export class PackRelays {
  /** The nodes that have failed as relays. They may still serve well as holders. */
  readonly shunned: Penalties;

  constructor(private readonly parts: RelayParts) {
    this.shunned = new Penalties(parts.session.clock);
  }

  /** Returns undefined after any failure. The caller then sends the pack directly, which finds the true cause. */
  async send(
    pack: PlacedPack<Holder>,
    offer: RelayOffer,
    ticket: Buffer,
    permit: LinkPermit,
  ): Promise<ShardReceipt<Holder>[] | undefined> {
    const { session, signal } = this.parts;
    const relay = present(pack.holders[offer.index]);
    const roots = unwatched(rootsOf(session.codec, pack.code, pack.content, session.pool));
    const answer = await this.#ask(relay, pack, ticket, permit).catch(() => undefined);
    // The roots are awaited even after a failure, since the pack's memory must not be reused while they are computed.
    const checked = checkedReceipts(pack, offer, await roots, answer?.receipts ?? []);
    throwIfAborted(signal);
    // A relay that blames more than m holders is itself the one that is cut off.
    const all = answer?.failures ?? [];
    const failures =
      all.length <= pack.code.m ? all : all.filter(({ code }) => checked && code === 'local-io');
    for (const { node, code, message, isChoked } of failures) {
      const holder = pack.holders.find(({ id }) => id === node);
      if (holder) this.parts.onFailure(holder, new LanStoreError(code, message), isChoked);
    }
    if (!checked && failures.length === 0) this.shunned.add(relay.id, SLOW_LINK_PENALTY_MS);
    return checked;
  }

  async #ask(
    relay: Holder,
    { id, content, code, holders }: PlacedPack<Holder>,
    ticket: Buffer,
    permit: LinkPermit,
  ): Promise<RelayAnswer> {
    const { clock, link } = this.parts.session;
    const scope = new Scope(this.parts.signal);
    const startMs = clock.nowMs();
    let dueMs = startMs + permit.relayTimeoutMs(code);
    const stopWatching = every(clock, WATCH_MS, () => {
      if (clock.nowMs() > dueMs || this.parts.isPenalized(relay.id)) scope.end();
    });
    const onSent = (): void => {
      dueMs = clock.nowMs() + Math.max(MIN_SPREAD_MS, SPREAD_FACTOR * (clock.nowMs() - startMs));
      permit.sent('relay', code);
    };
    try {
      const request = { ticket, pack: id, code, holders: holders.map((holder) => holder.id) };
      return await link.askHolder(relay, 'relayPack', request, {
        body: content,
        signal: scope.signal,
        onSent,
      });
    } finally {
      stopWatching();
      scope.end();
    }
  }
}

/** Undefined unless k+m different nodes of the placement have each signed for the right shard. */
function checkedReceipts(
  { id, content, code, holders }: PlacedPack<Holder>,
  { signingKeys }: RelayOffer,
  roots: Buffer[],
  receipts: RelayAnswer['receipts'],
): ShardReceipt<Holder>[] | undefined {
  const good = roots.flatMap((root, index) => {
    const at = holders.findIndex((holder) => holder.id === receipts[index]?.node);
    const holder = holders[at];
    const key = signingKeys[at];
    const receipt = receipts[index]?.receipt;
    const shard = { pack: id, packBytes: content.length, k: code.k, index, root };
    return holder && key && receipt && isValidReceipt(shard, receipt, key)
      ? { holder, receipt, root }
      : [];
  });
  return new Set(good.map(({ holder }) => holder)).size === roots.length ? good : undefined;
}
