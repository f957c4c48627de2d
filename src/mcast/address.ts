import { isIP } from 'node:net';
import * as c from '../base/codec.js';

/** The UDP port of the multicast groups. */
export const GROUP_PORT = 7420;
/** A node's own UDP port, unless it is taken. */
export const NODE_PORT = 7421;

/** The UDP port of the groups in which viewers of one file meet. */
export const STREAM_PORT = 7422;

/** The customary UDP port of Wake-on-LAN. */
export const WAKE_PORT = 9;

/** A numeric host. A link-local one carries its interface: `fe80::1%eth0`. */
export interface Address {
  host: string;
  port: number;
}

export const addressCodec: c.Codec<Address> = c.struct({
  host: c.checked(c.text(64), 'host', (host) => isIP(host) !== 0),
  port: c.checked(c.uintUpTo(0xffff), 'port', (port) => port > 0),
});

export function isV6(host: string): boolean {
  return host.includes(':');
}

export function isLoopback(host: string): boolean {
  return host.startsWith('127.') || host === '::1';
}

export function isLinkLocal(host: string): boolean {
  return /^fe[89ab][0-9a-f]:/i.test(host);
}

export function sameAddress(a: Address, b: Address): boolean {
  return a.port === b.port && a.host === b.host;
}

/** The address without its interface's name, which means nothing on another machine. */
export function withoutScope({ host, port }: Address): Address {
  return { host: host.replace(/%.*/, ''), port };
}

export function distinct(addresses: Address[]): Address[] {
  return addresses.filter(
    (one, at) => addresses.findIndex((other) => sameAddress(one, other)) === at,
  );
}

export function formatAddress({ host, port }: Address): string {
  return isV6(host) ? `[${host}]:${port}` : `${host}:${port}`;
}
