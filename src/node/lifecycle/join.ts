/** Enrols a new node in a cluster, with an invite. */
import { sleep, systemClock } from '../../base/clock.js';
import { hasCode, LanStoreError } from '../../base/errors.js';
import type { Logger } from '../../base/logger.js';
import { type Random, systemRandom } from '../../base/random.js';
import { machineName } from '../../base/system/machine-name.js';
import { asGuest, enrolledKeys } from '../../client/cluster/login.js';
import type { NetworkOptions } from '../../client/cluster/profile.js';
import type { Contact } from '../../mcast/address-book.js';
import { makeFolderDurably } from '../../persist/durable-file.js';
import { type Invite, parseInvite } from '../../security/invite.js';
import { identityFrom, KEY_BYTES } from '../../security/keys.js';
import type { DataFolder, NodeKeys } from '../disk/data-folder.js';

const FIRST_PAUSE_MS = 2000;
const MAX_PAUSE_MS = 16_000;

export function readNodeInvite(folder: DataFolder, typed: string | undefined): Invite {
  if (typed === undefined) {
    throw new LanStoreError(
      'not-found',
      `${folder.path} holds no node. Create a cluster with "lanstore init --data DIR", or join one with --join INVITE.`,
    );
  }
  const invite = parseInvite(typed);
  if (invite.admits === 'node') return invite;
  throw new LanStoreError(
    'invalid-argument',
    'That invite is for "lanstore login". A node needs one from "lanstore invite node".',
  );
}

/** Stores the node's key before the cluster hears of it, so that a join that is cut short can be repeated. */
export async function prepareJoin(
  folder: DataFolder,
  earlier: NodeKeys | undefined,
  typed: string | undefined,
): Promise<{ keys: NodeKeys; invite: Invite }> {
  const invite = readNodeInvite(folder, typed);
  if (!earlier) folder.checkUnused();
  await makeFolderDurably(folder.path);
  const keys = { seed: earlier?.seed ?? systemRandom.bytes(KEY_BYTES), cluster: invite.cluster };
  await folder.writeKeys(keys);
  return { keys, invite };
}

interface JoinOptions extends NetworkOptions {
  /** By default the host name. */
  name?: string | undefined;
  logger: Logger;
  signal?: AbortSignal | undefined;
}

/**
 * The pause before the next try. A whole room may be joining, and each try costs every member a handshake, so the pause
 * grows with each refusal and is random.
 */
export function joinPauseMs(refusals: number, random: Random): number {
  const maxMs = Math.min(MAX_PAUSE_MS, FIRST_PAUSE_MS * 2 ** refusals);
  return FIRST_PAUSE_MS + random.fraction() * (maxMs - FIRST_PAUSE_MS);
}

/** Enrols the node. A service may start before the network or the cluster, so it keeps trying. */
export async function join(
  invite: Invite,
  { seed }: NodeKeys,
  options: JoinOptions,
): Promise<{ keys: NodeKeys; contacts: Contact[] }> {
  const { name, logger, signal } = options;
  const signingKey = identityFrom(seed).signing.publicKey;
  for (let refusals = 0; ;) {
    // A clone of a disk image may get its host name only with the network.
    const request = { secret: invite.secret, signingKey, name: name ?? machineName() };
    try {
      const { certificate, contacts, formerCertificates } = await asGuest(
        invite,
        seed,
        options,
        ({ link, endpoint }) =>
          link.change('joinNode', { ...request, cards: endpoint.network.cards() }, signal),
      );
      return {
        keys: { ...enrolledKeys(seed, invite.cluster.discovery, certificate), formerCertificates },
        contacts,
      };
    } catch (error) {
      if (!hasCode(error, 'unreachable', 'unavailable', 'busy', 'rate-limited')) throw error;
      logger.warn({ cause: error.message }, 'Cannot join yet, and will keep trying');
      refusals = hasCode(error, 'unreachable') ? 0 : refusals + 1;
      await sleep(systemClock, joinPauseMs(refusals, systemRandom), signal);
    }
  }
}
