import { LanStoreError } from '../../base/errors.js';
import type { Logger } from '../../base/logger.js';
import { isLocalHost, type ListenAddress } from '../../base/values/listen-address.js';
import { type ClusterLocator, locatorOfNode } from '../../client/cluster/open-session.js';
import { startGateway } from '../../gateway/gateway.js';
import type { Listener, Tls } from '../../gateway/http/listener.js';
import { DataFolder } from '../../node/disk/data-folder.js';
import { makeFolderDurably } from '../../persist/durable-file.js';
import { clusterIdOf } from '../../security/keys.js';
import { networkOptions } from '../options/network-flags.js';
import type { ServeFlags } from '../options/serve-flags.js';
import { readTls, selfSignedTls } from './certificate.js';

interface TlsFlags {
  tlsCert?: string | undefined;
  tlsKey?: string | undefined;
}

/**
 * The TLS for a listener. Only one on loopback may have none, so tokens and files never cross the
 * network in the clear.
 */
export async function tlsFor(
  { host }: ListenAddress,
  { tlsCert, tlsKey }: TlsFlags,
  folder: string,
  clusterId: string,
  report: (note: string) => void,
): Promise<Tls | undefined> {
  if (tlsCert !== undefined) return readTls({ cert: tlsCert, key: tlsKey });
  if (tlsKey !== undefined)
    throw new LanStoreError('invalid-argument', '--tls-key needs --tls-cert.');
  if (isLocalHost(host)) return undefined;
  await makeFolderDurably(folder);
  const { path, fingerprint, cert, key } = await selfSignedTls(folder, host, clusterId);
  report(`Clients must trust ${path}, whose SHA-256 is ${fingerprint}.`);
  return { cert, key };
}

/**
 * Starts the gateway of `serve --http`. It is an ordinary client of the cluster, so it also works
 * on a storage-only node.
 */
export async function startNodeGateway(
  flags: ServeFlags & { data: string },
  at: ListenAddress,
  invitedCluster: string | undefined,
  logger: Logger,
): Promise<Listener> {
  const folder = new DataFolder(flags.data);
  const keys = await folder.readKeys();
  const locator = async (): Promise<ClusterLocator> => {
    const { cluster } = (await folder.readKeys()) ?? {};
    if (!cluster)
      throw new LanStoreError('unavailable', 'This node has not joined its cluster yet.');
    return locatorOfNode(folder.path, cluster, networkOptions(flags));
  };
  const tls = await tlsFor(
    at,
    flags,
    folder.path,
    keys ? clusterIdOf(keys.cluster) : (invitedCluster ?? ''),
    (note) => logger.info({}, note),
  );
  const listener = await startGateway({
    at,
    tls,
    locator,
    onError: (error) => logger.error({ err: error }, 'The gateway has failed a request'),
  });
  logger.info({ url: listener.url }, 'The gateway is listening');
  return listener;
}
