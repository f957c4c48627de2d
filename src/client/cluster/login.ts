/** Enrols a device: it connects as a guest with a new key, gets a certificate for that key, and saves the profile. */
import { LanStoreError } from '../../base/errors.js';
import { machineName } from '../../base/system/machine-name.js';
import { systemRandom } from '../../base/random.js';
import { makeFolderDurably } from '../../persist/durable-file.js';
import type { ResponseOf } from '../../protocol/calls.js';
import { readCertificate } from '../../security/credentials.js';
import { type Invite, parseInvite } from '../../security/invite.js';
import { clusterIdOf, identityFrom, KEY_BYTES } from '../../security/keys.js';
import { type ConnectOptions, openSession } from './open-session.js';
import { HintsFile } from './hints.js';
import {
  defaultHome,
  fromEnvironment,
  type NetworkOptions,
  type Profile,
  saveProfile,
} from './profile.js';
import type { Abortable, Session } from './session.js';

export interface LoginOptions
  extends Omit<ConnectOptions, 'onWarning' | 'offline' | 'cache'>, Abortable {}

/** What a login has enrolled, and where it has saved the profile. */
export interface Login {
  clusterId: string;
  user: string;
  home: string;
  /** If the home already had a profile, this is the path under which that one has been kept. */
  earlierProfile: string | undefined;
}

/** What a guest needs to find a cluster. */
type GuestLocator = Pick<Invite, 'cluster' | 'addresses'>;

/** Talks to a cluster with a key that is not enrolled yet. */
export async function asGuest<T>(
  { cluster, addresses }: GuestLocator,
  seed: Buffer,
  options: NetworkOptions,
  work: (session: Session) => Promise<T>,
): Promise<T> {
  const session = await openSession({ keys: { seed, cluster }, contacts: [] }, options, addresses);
  try {
    return await work(session);
  } finally {
    await session.close();
  }
}

/**
 * Builds a session's keys from a new certificate. The authority is taken from the certificate, since it may have
 * changed since the invite was made.
 */
export function enrolledKeys(
  seed: Buffer,
  discovery: Buffer,
  certificate: Buffer,
): Pick<Profile, 'seed' | 'cluster' | 'certificate'> {
  const authority = readCertificate(certificate, identityFrom(seed).channel.publicKey)?.authority;
  if (authority) return { seed, cluster: { authority, discovery }, certificate };
  throw new LanStoreError(
    'malformed',
    'The cluster has answered with a certificate that is not for this key.',
  );
}

/** Makes a key for this device, has `ask` enrol it, and remembers it with the network options. */
export async function enrol(
  locator: GuestLocator,
  options: LoginOptions & Pick<Profile, 'nodeFolder'>,
  ask: (
    session: Session,
    deviceName: string,
  ) => Promise<ResponseOf<'joinDevice'> & { discovery?: Buffer }>,
): Promise<Login> {
  const { home = defaultHome(), ipv6, peers, nodeFolder } = options;
  const network = {
    interface: options.interface ?? fromEnvironment('LANSTORE_INTERFACE'),
    ipv6,
    peers,
  };
  const seed = systemRandom.bytes(KEY_BYTES);
  // The folder is made first, so that an unwritable home fails before the invite is used up.
  await makeFolderDurably(home);
  const answer = await asGuest(locator, seed, network, (session) => ask(session, machineName()));
  const keys = enrolledKeys(
    seed,
    answer.discovery ?? locator.cluster.discovery,
    answer.certificate,
  );
  const earlierProfile = await saveProfile(home, {
    ...keys,
    ...network,
    nodeFolder,
    user: answer.user,
  });
  await new HintsFile(home).write({ contacts: answer.contacts });
  return { clusterId: clusterIdOf(keys.cluster), user: answer.user, home, earlierProfile };
}

/** Enrols this device with a user's invite. */
export async function login(typedInvite: string, options: LoginOptions = {}): Promise<Login> {
  const invite = parseInvite(typedInvite);
  if (invite.admits !== 'user')
    throw new LanStoreError(
      'invalid-argument',
      'That invite is for "lanstore serve --join". A login needs one from "lanstore invite user NAME".',
    );
  return enrol(invite, options, ({ link }, name) =>
    link.change('joinDevice', { secret: invite.secret, name }, options.signal),
  );
}
