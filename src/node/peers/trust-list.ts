import { decode } from '../../base/codec.js';
import type { Connection } from '../../mcast/connection.js';
import { invoke } from '../../protocol/invoke.js';
import { isNewer, trustListCodec } from '../../security/trust.js';
import type { LocalState } from '../local-state.js';
import type { Runtime } from '../runtime.js';
import type { PeerParts } from './links.js';

export interface TrustListParts extends PeerParts, Runtime {
  localState: LocalState;
}

/** Adopts a member's trust list if it is newer than this node's, and stores it for the next start. */
export async function fetchTrustList(
  { trust, localState, signal }: TrustListParts,
  member: Connection,
): Promise<void> {
  const known = trust.trustList.edition;
  const { trustList: bytes } = await invoke(member, 'getTrustList', { known }, { signal });
  const trustList = bytes && decode(trustListCodec, bytes);
  if (!trustList || !isNewer(trustList.edition, trust.trustList.edition)) return;
  trust.adopt(trustList);
  await localState.change({ trustList });
}
