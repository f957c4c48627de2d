/**
 * An acknowledged upload survives m further failures, counted from its end. So before it ends, the nodes that hold
 * its shards must still answer, all but as many as its packs have further parity. If more do not, their packs are read
 * back and stored again.
 */
import { deferred } from '../../base/deferred.js';
import { messageOf, hasCode, LanStoreError, present } from '../../base/errors.js';
import { packNumberOf } from '../../base/ids.js';
import { listed } from '../../base/text.js';
import { STRIPE_BYTES } from '../../fec/layout.js';
import type { Holder } from '../../protocol/calls/declare.js';
import { type LocatedPack, locatePacks, PackReader } from '../read/pack-reader.js';
import type { PackWriter } from './pack-writer.js';
import type { Packer } from './packer.js';
import type { Publisher } from './publisher.js';
import type { Session } from '../cluster/session.js';
import type { Transaction } from './transaction.js';

/** A node that was heard from within this time is not pinged. */
const RECENT_MS = 100;
/** A further round is needed only if more nodes were lost during the one before. */
const MAX_ROUNDS = 8;

export interface UploadParts {
  session: Session;
  transaction: Transaction;
  writer: PackWriter;
  packer: Packer;
  publisher: Publisher;
  signal: AbortSignal;
}

/** Resolves once enough holders answer. No pack may be in flight when this starts. */
export async function restoreRedundancy(upload: UploadParts): Promise<void> {
  for (let round = 0; round < MAX_ROUNDS; round++) {
    const absent = await absentHolders(upload);
    if (absent.length === 0) return;
    const names = listed(absent.map(({ name }) => name));
    upload.session.warn(`${names} failed during the upload. What was there is being stored again.`);
    await storeWithout(absent, upload).catch((error: unknown) => {
      if (!hasCode(error, 'unavailable', 'corrupt', 'no-space')) throw error;
      throw new LanStoreError(
        error.code,
        `The upload is not safe until ${names} ${absent.length === 1 ? 'is' : 'are'} back. Keep your copy. ${messageOf(error)}`,
      );
    });
  }
  throw new LanStoreError(
    'unavailable',
    'Nodes keep going away. Keep your copy, and store it again.',
  );
}

/** Empty as soon as enough have answered, so that a holder of further parity is not waited for. */
async function absentHolders({ session, writer, signal }: UploadParts): Promise<Holder[]> {
  const isThere = async (holder: Holder, tries: number): Promise<boolean> => {
    if (writer.broken.has(holder.id)) return false;
    const heardAtMs = session.endpoint.connectionTo(holder.contact.key)?.channel.heardAtMs;
    if (session.clock.nowMs() - (heardAtMs ?? -Infinity) < RECENT_MS) return true;
    try {
      await session.link.askHolder(holder, 'ping', {}, { signal });
      return true;
    } catch (error) {
      if (!hasCode(error, 'unreachable')) throw error;
      // A node that has restarted answers only on a new channel.
      return heardAtMs !== undefined && tries > 1 && isThere(holder, tries - 1);
    }
  };
  const holders = [...writer.holders.values()];
  const unheard = new Set(holders);
  const enough = deferred();
  const ask = async (holder: Holder): Promise<void> => {
    if (await isThere(holder, 2)) unheard.delete(holder);
    if (unheard.size <= writer.furtherParity) enough.resolve();
  };
  await Promise.race([enough.promise, Promise.all(holders.map(ask))]);
  return unheard.size <= writer.furtherParity ? [] : [...unheard];
}

async function storeWithout(absent: Holder[], upload: UploadParts): Promise<void> {
  const { session, writer, packer, publisher, signal } = upload;
  const reader = new PackReader(session);
  for (const { id } of absent) {
    writer.holders.delete(id);
    writer.broken.delete(id);
    reader.giveUpOn(id);
  }
  await publisher.commit('packs');
  for await (const located of packsOn(absent, upload)) {
    const { id, bytes } = located.pack;
    await packer.switchTo(present(writer.destinations.get(packNumberOf(id))));
    await packer.makeSpace(bytes);
    const { pack, box } = packer.reserve(bytes, 0);
    pack.replaces = id;
    await reader.readCarefully(located, [0, Math.ceil(bytes / STRIPE_BYTES)], box, signal);
    await packer.flush();
  }
  await packer.settled();
}

async function* packsOn(
  holders: Holder[],
  { session, transaction, signal }: UploadParts,
): AsyncGenerator<LocatedPack> {
  const nodes = holders.map(({ id }) => id);
  const request = { upload: transaction.upload, nodes, first: 0, end: transaction.packCount };
  while (request.first < request.end) {
    const answer = await session.link.askLeader('findOwnPacks', request, signal);
    yield* locatePacks(answer).values();
    request.first = answer.next;
  }
}
