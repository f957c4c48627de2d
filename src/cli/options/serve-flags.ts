/** The options of a node, which `serve`, `service install` and the config file share. */
import { checkLabel, shellWord } from '../../base/text.js';
import { type ListenAddress, parseListenAddress } from '../../base/values/listen-address.js';
import { parseCapacity, parseSize } from '../../base/values/units.js';
import { type BandwidthLimits, parseClassHours, parseRate } from '../../node/host/bandwidth.js';
import { parseBusyShare } from '../../node/host/owner-load.js';
import { LOG_FORMATS, LOG_LEVELS, type LogFormat, type LogLevel } from '../output/log.js';
import type { CliCommand } from './cli-command.js';
import type { NetworkFlags } from './network-flags.js';
import { argParser, expandHome, oneOf, repeatable, wholeNumber } from './parsers.js';

export interface ServeFlags extends NetworkFlags, BandwidthLimits {
  data?: string;
  join?: string;
  name?: string;
  zone?: string;
  alwaysOn?: boolean;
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

/** The options of `serve` that take one value, on the command line and in the config file. */
export const VALUE_PARSERS = {
  data: expandHome,
  join: String,
  name: (typed: string): string => checkLabel('node name', typed.trim()),
  // Without normalizing, two spellings that look alike would count as two zones.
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

export function withServeOptions(command: CliCommand): CliCommand {
  const addValue = (key: keyof typeof VALUE_PARSERS, value: string, description: string): void =>
    void command.option(`--${key} ${value}`, description, argParser<unknown>(VALUE_PARSERS[key]));
  command.withNetworkOptions();
  addValue(
    'join',
    '<invite>',
    'join a cluster (- reads the invite from stdin); ignored once enrolled',
  );
  addValue('name', '<name>', "the node's name (default: the host name)");
  addValue('zone', '<room>', 'a name for machines that may fail together, such as their room');
  command.option(
    '--always-on',
    'this machine is not switched off; the node keeps it from sleeping',
  );
  addValue('capacity', '<size>', 'the most disk space that shards may take');
  addValue('reserve', '<size>', "free disk to leave for the PC's owner (default: 5%, up to 20G)");
  addValue(
    'bandwidth',
    '<rate>',
    'limit the traffic of shards in each direction, such as 20M or 100Mbit',
  );
  addValue('class-bandwidth', '<rate>', 'the limit that applies instead during --class-hours');
  command.option(
    '--class-hours <when>',
    'when --class-bandwidth applies, such as "mon-fri 08:00-18:00" (may be repeated)',
    repeatable(argParser(parseClassHours)),
  );
  addValue(
    'busy-above',
    '<percent>',
    'slow background work while other programs use more than this share of the CPU, or "never" (default: 50%)',
  );
  addValue('port', '<number>', 'the UDP port (default: 7421, or a free one)');
  addValue(
    'keytab',
    '<file>',
    'accept "login --kerberos", using the key of lanstore/NAME in this keytab',
  );
  addValue(
    'http',
    '<host:port>',
    'also serve the dashboard and WebDAV to those with a token, with TLS unless on loopback',
  );
  command.withTlsOptions();
  addValue('log-level', '<level>', 'debug, info, warn or error');
  addValue('log-format', '<format>', 'text or json (default: text on a terminal)');
  return command;
}

/** The `serve` command line that starts the node of `init` or `recover` on the same network. */
export function serveCommand(flags: NetworkFlags & { data: string }): string {
  const sameNetwork = `${flags.interface === undefined ? '' : ` --interface ${shellWord(flags.interface)}`}${flags.ipv6 ? ' --ipv6' : ''}`;
  return `lanstore serve --data ${shellWord(flags.data)}${sameNetwork}`;
}
