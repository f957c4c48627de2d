import { lookup } from 'node:dns/promises';
import { isIP } from 'node:net';
import { invalidValue } from '../base/values/user-input.js';
import { type Address, NODE_PORT } from './address.js';

/** Reads `HOST`, `HOST:PORT`, `IPV6` or `[IPV6]:PORT`. The host may be a name. */
export function parsePeer(input: string): Address {
  const text = input.trim();
  if (isIP(text) !== 0) return { host: text, port: NODE_PORT };
  const [, bracketed, named, digits] = /^(?:\[(.+)\]|([\w.-]+))(?::(\d{1,5}))?$/.exec(text) ?? [];
  const host = bracketed !== undefined && isIP(bracketed) === 6 ? bracketed : named;
  const port = digits === undefined ? NODE_PORT : Number(digits);
  if (host !== undefined && port > 0 && port <= 0xffff) return { host, port };
  throw invalidValue(
    input,
    'is not a peer address. Write it like 10.0.0.7, pc-07:7421 or [fd00::7]:7421.',
  );
}

/** The numeric addresses of a peer: none while its name does not resolve. */
export async function resolvePeer({ host, port }: Address): Promise<Address[]> {
  if (isIP(host) !== 0) return [{ host, port }];
  const found = await lookup(host, { all: true }).catch(() => []);
  return found.map(({ address }) => ({ host: address, port }));
}
