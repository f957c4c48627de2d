import type { Command } from 'commander';
import { systemClock } from '../../base/clock.js';
import { listed } from '../../base/text.js';
import { plural } from '../../base/values/units.js';
import { checkSetting } from '../../base/values/setting-values.js';
import { defaultHome } from '../../client/cluster/profile.js';
import { checkInterfaceExists } from '../../mcast/sockets/interfaces.js';
import { checkBandwidthLimits, parseClassHours } from '../../node/host/bandwidth.js';
import { parseInvite } from '../../security/invite.js';
import { clusterIdOf } from '../../security/keys.js';
import type { Schedule } from '../../security/schedule.js';
import {
  jsonOption,
  type NetworkFlags,
  networkOptions,
  readToken,
  type Reporting,
  subcommand,
  tlsCertOption,
  tlsKeyOption,
  usage,
  wholeNumber,
  withNetworkOptions,
} from '../options/arguments.js';
import { interruption } from '../interrupt.js';
import { print, printJson, printWarning, shellWord, warnOfEarlierLogin } from '../output/output.js';
import { expandHome, type ServeFlags, VALUE_PARSERS } from '../options/serve-flags.js';

/** The commands that run nodes. They load the node's code only when used, so that the others start fast. */

const MAX_DEMO_NODES = 32;

export function addNodeCommands(program: Command): void {
  subcommand(
    program,
    'demo',
    'run a cluster on this machine alone, until Ctrl-C',
    'lanstore demo --nodes 10',
  )
    .option('--nodes <count>', 'how many nodes', usage(wholeNumber(1, MAX_DEMO_NODES)), 6)
    .action(async ({ nodes }: { nodes: number }) =>
      (await import('./demo.js')).demo(nodes, interruption.signal),
    );

  withNetworkOptions(
    subcommand(
      program,
      'init',
      'create a cluster in a folder, and log in as its admin',
      'lanstore init --data /var/lib/lanstore',
    )
      .requiredOption('--data <dir>', "the first node's data folder", expandHome)
      .option(
        '--code <code>',
        'auto, or K+M data and parity shards',
        usage((typed) => checkSetting('code', typed)),
        'auto',
      ),
  )
    .addOption(jsonOption())
    .action(init);

  withServeOptions(
    subcommand(
      program,
      'serve',
      'run a node in the foreground',
      'lanstore serve --data /var/lib/lanstore --join INVITE --capacity 50G',
    ).option('--data <dir>', "the node's data folder", expandHome),
  )
    .option('--config <file>', 'read these options from lines of "key = value"')
    .action(serve);

  withNetworkOptions(
    subcommand(
      program,
      'recover',
      'when most voters are gone for good: start again from this stopped member, giving up the changes that it lacks',
      'lanstore recover --data /var/lib/lanstore',
    )
      .requiredOption('--data <dir>', "the member's data folder", expandHome)
      .option(
        '--force',
        'even if there is a leader, another member knows more, or files would be unreadable',
      )
      .option('--undo', 'go back to what this member knew before a recovery replaced it'),
  )
    .addOption(jsonOption())
    .action(recover);
}

/** Those that `serve` and `service install` share. */
export function withServeOptions(command: Command): Command {
  return withNetworkOptions(command)
    .option(
      '--join <invite>',
      'join a cluster (- reads the invite from stdin); ignored once enrolled',
    )
    .option(
      '--name <name>',
      'what to call the node; at first its host name',
      usage(VALUE_PARSERS.name),
    )
    .option(
      '--zone <room>',
      'machines that may fail together, such as a room',
      usage(VALUE_PARSERS.zone),
    )
    .option(
      '--capacity <size>',
      'the most disk that shards may take',
      usage(VALUE_PARSERS.capacity),
    )
    .option(
      '--reserve <size>',
      "free disk to leave for the PC's owner (default: 5%, up to 20G)",
      usage(VALUE_PARSERS.reserve),
    )
    .option(
      '--bandwidth <rate>',
      'the most that shards may take, each way, such as 20M or 100Mbit',
      usage(VALUE_PARSERS.bandwidth),
    )
    .option(
      '--class-bandwidth <rate>',
      'the same during --class-hours',
      usage(VALUE_PARSERS['class-bandwidth']),
    )
    .option(
      '--class-hours <when>',
      'such as "mon-fri 08:00-18:00" (may be repeated)',
      (typed, earlier: Schedule[] | undefined) => [
        ...(earlier ?? []),
        usage(parseClassHours)(typed),
      ],
    )
    .option(
      '--busy-above <percent>',
      'slow background work while other programs use more of the CPU, or never (default: 50%)',
      usage(VALUE_PARSERS['busy-above']),
    )
    .option(
      '--port <number>',
      'the UDP port (default: 7421, or a free one)',
      usage(VALUE_PARSERS.port),
    )
    .option(
      '--keytab <file>',
      'take "login --kerberos", with the key of lanstore/NAME in this file',
      expandHome,
    )
    .option(
      '--http <host:port>',
      'also serve files and WebDAV to those with a token; with TLS unless on loopback',
      usage(VALUE_PARSERS.http),
    )
    .addOption(tlsCertOption())
    .addOption(tlsKeyOption())
    .option('--log-level <level>', 'debug, info, warn or error', usage(VALUE_PARSERS['log-level']))
    .option(
      '--log-format <format>',
      'text or json (default: text on a terminal)',
      usage(VALUE_PARSERS['log-format']),
    );
}

async function recover(
  flags: NetworkFlags & Reporting & { data: string; force?: boolean; undo?: boolean },
): Promise<void> {
  const [node, { createLogger }] = await Promise.all([
    import('../../node/lifecycle/recover.js'),
    import('../output/log.js'),
  ]);
  const { data, force = false, undo = false } = flags;
  const result = await node.recover({
    ...networkOptions(flags),
    data,
    force,
    undo,
    onWarning: printWarning,
    logger: await createLogger('warn'),
    signal: interruption.signal,
  });
  if (flags.json) return printJson(result);
  const { fencedVoters, silent, unreadablePacks, unreadableFiles, outdatedFiles } = result;
  await print(
    `${result.node} is now the only voter.${fencedVoters.length > 0 ? ` Fenced: ${listed(fencedVoters)}. Any that return take this catalog, and put theirs aside for "recover --undo".` : ''}`,
    `Changes after ${result.lastChange.toISOString()} may be lost: that is the last one that this node knew of.`,
    ...(outdatedFiles > 0
      ? [
          `${plural(outdatedFiles, 'file')} cannot be read, since this catalog is older than their shards. Start any member that ran later before you remove it: it brings back those that it knows.`,
        ]
      : []),
    ...(unreadablePacks > 0 &&
    silent.length > 0 &&
    (outdatedFiles === 0 || unreadableFiles > outdatedFiles)
      ? [
          `${plural(unreadableFiles - outdatedFiles, 'file')}${outdatedFiles > 0 ? '' : ` and ${plural(unreadablePacks, 'pack')}`} cannot be read without some of ${listed(silent)}. "lanstore status" will name the files.`,
        ]
      : []),
    'Start the node:',
    `  ${serveCommand(flags)}`,
    ...(silent.length > 0
      ? [
          `No answer came from ${listed(silent)}. For each that is gone for good:`,
          `  lanstore node remove${unreadablePacks > 0 ? ' --force' : ''} NAME`,
        ]
      : []),
  );
}

async function init(
  flags: NetworkFlags & Reporting & { data: string; code: string },
): Promise<void> {
  const { createCluster } = await import('../../node/lifecycle/create-cluster.js');
  const home = defaultHome();
  const network = networkOptions(flags);
  checkInterfaceExists(network);
  const { clusterId, earlierProfile } = await createCluster({
    ...network,
    data: flags.data,
    code: flags.code,
    home,
  });
  if (earlierProfile !== undefined) warnOfEarlierLogin(earlierProfile);
  if (flags.json) return printJson({ clusterId, home, data: flags.data });
  if (flags.quiet) return;
  await print(
    `Created cluster ${clusterId}. You are its admin, and your key is in ${home}.`,
    'If you lose it, "lanstore login --data DIR" on a member gets you back in.',
    'Start its first node, and then invite the other machines:',
    `  ${serveCommand(flags)}`,
    '  lanstore invite node --uses 10',
  );
}

async function serve(
  given: ServeFlags & Reporting & { config?: string },
  command: Command,
): Promise<void> {
  const fromFile =
    given.config === undefined
      ? {}
      : await (await import('../options/config-file.js')).readConfigFile(given.config);
  const flags = { ...fromFile, ...given };
  const { data, join, name, zone, port, keytab } = flags;
  if (data === undefined || data === '')
    command.error("error: required option '--data <dir>' not specified");
  checkBandwidthLimits(flags);
  const [node, { DataFolder }, { SystemdNotifier }, { createLogger }] = await Promise.all([
    import('../../node/lifecycle/serve.js'),
    import('../../node/disk/data-folder.js'),
    import('../../node/host/systemd-notifier.js'),
    import('../output/log.js'),
  ]);
  // Under nohup, the end of the terminal is not the end of the node.
  interruption.ignoresHangUp = !process.stderr.isTTY;
  const logger = await createLogger(
    flags.logLevel ?? (flags.quiet ? 'warn' : undefined),
    flags.logFormat,
  );
  const notifier = new SystemdNotifier(systemClock, logger);
  interruption.signal.addEventListener('abort', () => notifier.stopping());
  const invitedCluster = clusterOf(join ?? (await new DataFolder(data).readInvite()));
  const gateway =
    flags.http &&
    (await (
      await import('../gateway/start-gateway.js')
    ).startNodeGateway({ ...flags, data }, flags.http, invitedCluster, logger));
  await node
    .serve({
      ...networkOptions(flags),
      http: gateway?.url,
      data,
      name,
      zone,
      port,
      keytab,
      capacityBytes: flags.capacity,
      reserveBytes: flags.reserve,
      bandwidth: flags.bandwidth,
      classBandwidth: flags.classBandwidth,
      classHours: flags.classHours,
      busyShare: flags.busyAbove,
      invite: join === undefined ? undefined : () => readToken(join),
      invitedCluster,
      onReady: (status) => notifier.ready(status),
      logger,
      signal: interruption.signal,
    })
    .finally(() => Promise.all([gateway?.close(), notifier.close()]));
  logger.info({}, 'The node has stopped');
}

function clusterOf(invite: string | undefined): string | undefined {
  try {
    return clusterIdOf(parseInvite(invite ?? '').cluster);
  } catch {
    return undefined;
  }
}

function serveCommand(flags: NetworkFlags & { data: string }): string {
  const sameNetwork = `${flags.interface === undefined ? '' : ` --interface ${shellWord(flags.interface)}`}${flags.ipv6 ? ' --ipv6' : ''}`;
  return `lanstore serve --data ${shellWord(flags.data)}${sameNetwork}`;
}
