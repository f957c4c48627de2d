import { decode } from '../../base/codec.js';
import type { Connection } from '../../mcast/connection.js';
import { invoke } from '../../protocol/invoke.js';
import { bulletinCodec, isNewer } from '../../security/trust.js';
import type { NodeBase } from '../context.js';

/** Takes a member's bulletin if that is newer, and keeps it for the next start. */
export async function fetchBulletin(
  { trust, notes, signal }: NodeBase,
  member: Connection,
): Promise<void> {
  const { bulletin: bytes } = await invoke(
    member,
    'getBulletin',
    { known: trust.bulletin.edition },
    { signal },
  );
  const bulletin = bytes && decode(bulletinCodec, bytes);
  if (!bulletin || !isNewer(bulletin.edition, trust.bulletin.edition)) return;
  trust.adopt(bulletin);
  await notes.change({ bulletin });
}
