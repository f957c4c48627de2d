/** A client's identity and network options, kept in its home folder. */
import { existsSync } from 'node:fs';
import { readFile } from 'node:fs/promises';
import { homedir } from 'node:os';
import { join, resolve } from 'node:path';
import { LanStoreError } from '../../base/errors.js';
import type { Address } from '../../mcast/address.js';
import type { InterfaceChoice } from '../../mcast/sockets/interfaces.js';
import { parsePeer, resolvePeer } from '../../mcast/peer-option.js';
import { makeFolderDurably, writeDurably } from '../../persist/durable-file.js';
import { field, RecordFile } from '../../persist/record-file.js';
import { type ClusterKeys, KEY_BYTES } from '../../security/keys.js';

export interface NetworkOptions extends InterfaceChoice {
  /** These nodes are asked directly, for networks that filter multicast. Each is written as `HOST` or `HOST:PORT`. */
  peers?: string[] | undefined;
}

export interface Profile extends NetworkOptions {
  seed: Buffer;
  cluster: ClusterKeys;
  certificate: Buffer;
  user: string;
  /** The founding node's data folder, whose hints say where it listens. Only the admin that `init` made has it. */
  nodeFolder?: string | undefined;
}

export const clusterKeysField = field.object<ClusterKeys>({
  authority: field.bytes(KEY_BYTES),
  discovery: field.bytes(KEY_BYTES),
});

const profileFile = new RecordFile<Profile>(
  1,
  field.object<Profile>({
    seed: field.bytes(KEY_BYTES),
    cluster: clusterKeysField,
    certificate: field.bytes(),
    user: field.text,
    interface: field.optional(field.text),
    ipv6: field.optional(field.flag),
    peers: field.optional(field.list(field.text)),
    nodeFolder: field.optional(field.text),
  }),
);

/** A variable that is set to nothing counts as not set. */
export function fromEnvironment(name: string): string | undefined {
  return process.env[name] === '' ? undefined : process.env[name];
}

export function defaultHome(): string {
  const dataHome = fromEnvironment('XDG_DATA_HOME') ?? join(homedir(), '.local', 'share');
  return resolve(fromEnvironment('LANSTORE_HOME') ?? join(dataHome, 'lanstore'));
}

export async function loadProfile(home: string): Promise<Profile> {
  const profile = await profileFile.read(join(home, 'profile.json'));
  if (profile) return profile;
  throw new LanStoreError(
    'denied',
    `You are not logged in (${home} has no profile). Run "lanstore login INVITE", or "lanstore init" for a new cluster.`,
  );
}

/** Saves a profile. An earlier one may be the only key to its cluster, so it is kept, and its new path is returned. */
export async function saveProfile(home: string, profile: Profile): Promise<string | undefined> {
  const path = join(home, 'profile.json');
  await makeFolderDurably(home);
  const earlier = join(home, `profile-${new Date().toISOString().replace(/[:.]/g, '-')}.json`);
  // The old profile is copied and not moved, so that it stays in place until the new one is complete.
  const old = existsSync(path) ? await readFile(path) : undefined;
  if (old) await writeDurably(earlier, [old]);
  await profileFile.write(path, profile);
  return old && earlier;
}

/** Checks the peers' spelling now, and returns a function that resolves their names each time it is called. */
export function peerLookup(
  { peers = [] }: NetworkOptions,
  more: Address[] = [],
): () => Promise<Address[]> {
  const all = [...peers.map(parsePeer), ...more];
  return async () => (await Promise.all(all.map(resolvePeer))).flat();
}
