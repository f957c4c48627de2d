import { LanStoreError } from '../base/errors.js';
import { systemRandom } from '../base/random.js';
import { makeFolderDurably } from '../persist/durable-file.js';
import { type Invite, parseInvite } from '../security/invite.js';
import { clusterIdOf, KEY_BYTES } from '../security/keys.js';
import type { ClusterLink } from './cluster-link.js';
import { type ConnectOptions, openSession } from './connect.js';
import { HintsFile } from './hints.js';
import { defaultHome, fromEnvironment, type NetworkOptions, saveProfile } from './profile.js';

export interface LoginOptions extends Omit<ConnectOptions, 'onWarning'> {
  signal?: AbortSignal | undefined;
}

export interface Login {
  clusterId: string;
  home: string;
  /** Where the profile that was there before has been kept. */
  earlierProfile: string | undefined;
}

/** Talks to the cluster of an invite, with a key that is not enrolled yet. */
export async function asGuest<T>(
  invite: Invite,
  seed: Buffer,
  options: NetworkOptions,
  work: (link: ClusterLink) => Promise<T>,
): Promise<T> {
  const session = await openSession(
    { keys: { seed, cluster: invite.cluster }, contacts: [] },
    options,
    invite.addresses,
  );
  try {
    return await work(session.link);
  } finally {
    await session.close();
  }
}

/** Enrols this device with a user's invite, and remembers its key and these network options. */
export async function login(typedInvite: string, options: LoginOptions = {}): Promise<Login> {
  const invite = parseInvite(typedInvite);
  if (invite.admits !== 'user') {
    throw new LanStoreError(
      'invalid-argument',
      'That invite is for "lanstore serve --join". A login needs one from "lanstore invite user admin".',
    );
  }
  const { home = defaultHome(), ipv6, peers, signal } = options;
  const network = {
    interface: options.interface ?? fromEnvironment('LANSTORE_INTERFACE'),
    ipv6,
    peers,
  };
  const seed = systemRandom.bytes(KEY_BYTES);
  // Before the invite is used up.
  await makeFolderDurably(home);
  const { certificate, contacts } = await asGuest(invite, seed, network, (link) =>
    link.change('joinDevice', { secret: invite.secret }, signal),
  );
  const earlierProfile = await saveProfile(home, {
    seed,
    cluster: invite.cluster,
    certificate,
    ...network,
  });
  await new HintsFile(home).write({ contacts });
  return { clusterId: clusterIdOf(invite.cluster), home, earlierProfile };
}
