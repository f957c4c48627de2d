import { homedir } from 'node:os';
import { LanStoreError } from '../../base/errors.js';
import { type ListenAddress, parseListenAddress } from '../../base/values/listen-address.js';
import { checkLabel } from '../../base/text.js';
import { tidy } from '../../base/values/user-input.js';
import { parseCapacity, parseSize } from '../../base/values/units.js';
import { type BandwidthLimits, parseRate } from '../../node/host/bandwidth.js';
import { parseBusyShare } from '../../node/host/owner-load.js';
import { type NetworkFlags, wholeNumber } from './arguments.js';

export const LOG_LEVELS = ['debug', 'info', 'warn', 'error'] as const;
export const LOG_FORMATS = ['text', 'json'] as const;
export type LogLevel = (typeof LOG_LEVELS)[number];
export type LogFormat = (typeof LOG_FORMATS)[number];

export interface ServeFlags extends NetworkFlags, BandwidthLimits {
  data?: string;
  join?: string;
  name?: string;
  zone?: string;
  capacity?: number;
  reserve?: number;
  busyAbove?: number;
  port?: number;
  keytab?: string;
  http?: ListenAddress;
  tlsCert?: string;
  tlsKey?: string;
  logLevel?: LogLevel;
  logFormat?: LogFormat;
}

function oneOf<T extends string>(...words: T[]): (typed: string) => T {
  return (typed) => {
    const word = words.find((known) => known === tidy(typed).toLowerCase().replace(/\.$/, ''));
    if (word) return word;
    throw new LanStoreError('invalid-argument', `"${typed}" is none of ${words.join(', ')}.`);
  };
}

/** A shell leaves the `~` of `--data=~/x` alone, and a config file has no shell. */
export function expandHome(path: string): string {
  return path.replace(/^~(?=$|\/)/, () => homedir());
}

/** The options of `serve` that take one value, on the command line and in the config file. */
export const VALUE_PARSERS = {
  data: expandHome,
  join: String,
  name: (typed: string): string => checkLabel('node name', typed.trim()),
  // Two spellings that look alike would count as two rooms.
  zone: (typed: string): string =>
    checkLabel(
      'zone',
      typed
        .replace(/\p{Zs}+/gu, ' ')
        .trim()
        .normalize('NFC'),
    ),
  capacity: parseCapacity,
  reserve: parseSize,
  bandwidth: parseRate,
  'class-bandwidth': parseRate,
  'busy-above': parseBusyShare,
  keytab: expandHome,
  http: parseListenAddress,
  'tls-cert': expandHome,
  'tls-key': expandHome,
  interface: String,
  port: wholeNumber(1, 0xffff),
  'log-level': oneOf(...LOG_LEVELS),
  'log-format': oneOf(...LOG_FORMATS),
};
