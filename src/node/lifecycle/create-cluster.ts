/** `lanstore init`: makes the keys, the first log entries and the admin's login of a new cluster. */
import { systemClock } from '../../base/clock.js';
import { encode } from '../../base/codec.js';
import { hasCode } from '../../base/errors.js';
import { PROTOCOL } from '../../base/protocol-range.js';
import { type Random, systemRandom } from '../../base/random.js';
import { machineName } from '../../base/system/machine-name.js';
import { checkSetting } from '../../base/values/setting-values.js';
import { machineTimeZone } from '../../base/values/time-zone.js';
import { type NetworkOptions, saveProfile } from '../../client/cluster/profile.js';
import { genesis, type Writes } from '../../group/index.js';
import { makeFolderDurably } from '../../persist/durable-file.js';
import { LogStore } from '../../persist/log/log-store.js';
import { proposalCodec } from '../../protocol/commands.js';
import { ADMIN } from '../../security/access.js';
import { certify } from '../../security/credentials.js';
import {
  authorityFrom,
  clusterIdOf,
  clusterKeysFrom,
  identityFrom,
  KEY_BYTES,
} from '../../security/keys.js';
import { DataFolder, type NodeKeys } from '../disk/data-folder.js';

/** The catalog numbers nodes, users and devices from 1. */
const FIRST_ID = 1;

export interface ClusterPlan {
  log: Writes;
  node: NodeKeys;
  admin: NodeKeys & { certificate: Buffer };
}

/** The keys and the first log entries of a new cluster, with one node and one admin. */
export function planCluster(
  code: string,
  name: string,
  random: Random,
  timeMs: number,
  timeZone = 'UTC',
  protocol = PROTOCOL,
): ClusterPlan {
  const seed = random.bytes(KEY_BYTES);
  const enrol = (role: 'member' | 'user'): ClusterPlan['admin'] => {
    const own = random.bytes(KEY_BYTES);
    const key = identityFrom(own).channel.publicKey;
    const certificate = certify(
      { key, role, id: FIRST_ID, user: role === 'user' ? FIRST_ID : undefined },
      authorityFrom(seed),
    );
    return { seed: own, cluster: clusterKeysFrom(seed), certificate };
  };
  const node = enrol('member');
  const admin = enrol('user');
  const { channel, signing } = identityFrom(node.seed);
  const proposal = encode(proposalCodec, {
    request: random.bytes(16),
    timeMs,
    seed: random.bytes(16),
    device: 0,
    command: {
      kind: 'createCluster',
      seed,
      code: checkSetting('code', code),
      timeZone,
      node: { key: channel.publicKey, signingKey: signing.publicKey, name, protocol },
      admin: { key: identityFrom(admin.seed).channel.publicKey, name },
    },
  });
  return { log: genesis(FIRST_ID, proposal), node, admin };
}

interface CreateOptions extends NetworkOptions {
  data: string;
  /** Where the admin's key goes. */
  home: string;
  code: string;
}

export interface CreatedCluster {
  clusterId: string;
  /** Where an earlier login was moved to. */
  earlierProfile: string | undefined;
}

/** Creates a cluster in a data folder and logs in as its admin. It uses no network. */
export async function createCluster({
  data,
  home,
  code,
  ...network
}: CreateOptions): Promise<CreatedCluster> {
  const folder = new DataFolder(data);
  folder.checkUnused();
  const { log, node, admin } = planCluster(
    code,
    machineName(),
    systemRandom,
    systemClock.wallMs(),
    machineTimeZone(),
  );
  await makeFolderDurably(folder.path);
  let earlierProfile: string | undefined;
  try {
    const store = new LogStore(folder.log);
    try {
      store.save(log);
      await store.sync();
    } finally {
      store.close();
    }
    await folder.writeKeys(node);
    // The profile is saved last, so that a failure leaves an earlier login in use.
    earlierProfile = await saveProfile(home, {
      ...admin,
      ...network,
      nodeFolder: folder.path,
      user: ADMIN,
    });
  } catch (error) {
    if (!hasCode(error, 'busy')) await folder.undoCreation();
    throw error;
  }
  return { clusterId: clusterIdOf(node.cluster), earlierProfile };
}
