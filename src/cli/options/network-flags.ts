import { fromEnvironment, type NetworkOptions } from '../../client/cluster/profile.js';
import { parsePeer } from '../../mcast/peer-option.js';

export interface NetworkFlags {
  interface?: string | undefined;
  ipv6?: boolean | undefined;
  peer?: string[] | undefined;
}

export function networkOptions(flags: NetworkFlags): NetworkOptions {
  return {
    interface: flags.interface ?? fromEnvironment('LANSTORE_INTERFACE'),
    ipv6: flags.ipv6,
    peers: flags.peer,
  };
}

export function checkPeer(typed: string): string {
  parsePeer(typed);
  return typed.trim();
}
