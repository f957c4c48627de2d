import { isIP } from 'node:net';
import { invalidValue } from './user-input.js';

export interface ListenAddress {
  host: string;
  port: number;
}

export const GATEWAY_PORT = 8420;

/** `HOST:PORT`, `[IPV6]:PORT`, a host or a port alone, or `:PORT` for every address. */
export function parseListenAddress(input: string): ListenAddress {
  const text = input.trim().replace(/^https?:\/\/|\/$/g, '');
  const [, bracketed, named, port] =
    /^(?:\[([\da-f:.]+)\]|([\w.-]*))(?::(\d{1,5}))?$/i.exec(
      /^\d+$/.test(text) ? `127.0.0.1:${text}` : text,
    ) ?? [];
  const host = bracketed ?? (named === '' && port !== undefined ? '0.0.0.0' : named);
  if (host && Number(port ?? 0) <= 0xffff)
    return { host: host.toLowerCase(), port: Number(port ?? GATEWAY_PORT) };
  throw invalidValue(
    input,
    `is not an address to listen on. Write it like 127.0.0.1:${GATEWAY_PORT} or 0.0.0.0:${GATEWAY_PORT}.`,
  );
}

export function isLocalHost(host: string): boolean {
  return /^(localhost|::1)$/i.test(host) || (isIP(host) === 4 && host.startsWith('127.'));
}

export function isEveryAddress(host: string): boolean {
  return /^(0\.0\.0\.0|\[?::\]?)$/.test(host);
}
