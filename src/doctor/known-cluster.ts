/** What this machine knows of a cluster: from an invite, a node's data folder or a login. */
import { abortable } from '../base/abort.js';
import { hasCode } from '../base/errors.js';
import { TrustListFile } from '../client/cluster/trust-list-file.js';
import { HintsFile } from '../client/cluster/hints.js';
import {
  fromEnvironment,
  loadProfile,
  type NetworkOptions,
  type Profile,
} from '../client/cluster/profile.js';
import type { Contact } from '../mcast/address-book.js';
import type { Address } from '../mcast/address.js';
import { parsePeer, resolvePeer } from '../mcast/peer-option.js';
import { DataFolder } from '../node/disk/data-folder.js';
import type { Invite } from '../security/invite.js';
import type { TrustList } from '../security/trust.js';
import { type Finding, findingsOf, sentenceOf } from './finding.js';

const DNS_TIMEOUT_MS = 2000;

export interface KnownCluster {
  /** Nodes answer only probes that are made with this key. */
  discoveryKey: Buffer | undefined;
  /** The user's login, if it belongs to the cluster of `discoveryKey`. */
  login: Profile | undefined;
  trustList: TrustList | undefined;
  network: NetworkOptions;
  contacts: Contact[];
  addresses: Address[];
  problems: Finding[];
}

interface KnownClusterSources {
  network: NetworkOptions;
  invite: Invite | undefined;
  home: string;
  profile: Profile | undefined;
  data: string | undefined;
  /** Whether the data folder was given with --data. It then takes precedence over the login. */
  isDataNamed: boolean;
}

const say = findingsOf('cluster');

export async function readProfile(home: string): Promise<{ profile?: Profile; problem?: Finding }> {
  try {
    return { profile: await loadProfile(home) };
  } catch (error) {
    if (hasCode(error, 'denied')) return {};
    return {
      problem: say.fail(
        sentenceOf(error),
        'Put that file back, or log in again with a new invite.',
      ),
    };
  }
}

export async function readKnownCluster(sources: KnownClusterSources): Promise<KnownCluster> {
  const { network: given, invite, home, profile, data, isDataNamed } = sources;
  const problems: Finding[] = [];
  const keys = await (data === undefined ? undefined : new DataFolder(data))
    ?.readKeys()
    .catch((error: unknown) => {
      problems.push(
        hasCode(error, 'local-io')
          ? say.skip(sentenceOf(error), 'To test as the node, run "sudo lanstore doctor".')
          : say.fail(
              sentenceOf(error),
              'Put that file back, or join this machine again with a new data folder.',
            ),
      );
      return undefined;
    });
  const discoveryKey = (invite ?? (isDataNamed ? (keys ?? profile) : (profile ?? keys)))?.cluster
    .discovery;
  const login =
    discoveryKey && profile?.cluster.discovery.equals(discoveryKey) ? profile : undefined;
  const node = data === undefined ? undefined : await new HintsFile(data).read();
  const [first, second] = isDataNamed ? [node, profile] : [profile, node];
  const network = {
    interface: given.interface ?? first?.interface ?? second?.interface,
    ipv6: given.ipv6 ?? first?.ipv6 ?? second?.ipv6,
    peers: [
      ...(given.peers ?? []),
      ...(fromEnvironment('LANSTORE_PEER')?.split(',') ?? []),
      ...(login?.peers ?? []),
    ],
  };
  const peers = await Promise.all(network.peers.map((peer) => resolveWithTimeout(peer, problems)));
  const own =
    node?.port === undefined ? [] : [{ host: network.ipv6 ? '::1' : '127.0.0.1', port: node.port }];
  return {
    discoveryKey,
    login,
    trustList: login && (await new TrustListFile(home, login.certificate).read()),
    network,
    contacts: [
      ...(node?.contacts ?? []),
      ...(login ? (await new HintsFile(home).read()).contacts : []),
    ],
    addresses: [...peers.flat(), ...own, ...(invite?.addresses ?? [])],
    problems,
  };
}

async function resolveWithTimeout(peer: string, problems: Finding[]): Promise<Address[]> {
  const timeout = AbortSignal.timeout(DNS_TIMEOUT_MS);
  const addresses = await abortable(resolvePeer(parsePeer(peer)), timeout).catch(() => []);
  if (addresses.length === 0)
    problems.push(
      say.fail(
        `The peer "${peer}" has no address.`,
        'Check its spelling and the name server, or give its IP address.',
      ),
    );
  return addresses;
}
