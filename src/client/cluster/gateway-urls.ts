/** Works out the gateway URLs that can be given to others, as in a share link. */
import { isEveryAddress, isLocalHost } from '../../base/values/listen-address.js';
import { chooseLinks } from '../../mcast/sockets/interfaces.js';
import type { NodeStatus } from '../../protocol/status.js';
import { fromEnvironment } from './profile.js';

/** Puts `address` in place of a wildcard host such as 0.0.0.0. Other URLs are returned as they are. */
export function urlAt(url: string, address: string): string {
  return isEveryAddress(new URL(url).hostname)
    ? url.replace(/(?<=\/\/).*(?=:\d+$)/, () => address)
    : url;
}

export function gatewaysOf(nodes: NodeStatus[]): string[] {
  return nodes.flatMap(({ http, address }) =>
    http !== undefined && /^https?:\/\/[\w.:[\]-]+$/.test(http) && URL.canParse(http)
      ? urlAt(http, address?.replace(/:\d+$/, '') ?? ownAddress())
      : [],
  );
}

export function ownAddress(): string {
  return chooseLinks({ interface: fromEnvironment('LANSTORE_INTERFACE') })[0]?.v4[0] ?? 'localhost';
}

export function isOpenToOthers(url: string): boolean {
  return !isLocalHost(new URL(url).hostname.replace(/[[\]]/g, ''));
}
