import { isEveryAddress, isLocalHost } from '../../base/values/listen-address.js';
import { chooseLinks } from '../../mcast/sockets/interfaces.js';
import type { NodeStatus } from '../../protocol/status.js';
import { fromEnvironment } from './profile.js';

/** One that listens on every address is named by this one. */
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
