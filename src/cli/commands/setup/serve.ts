/**
 * The commands that create and run nodes: `demo`, `init` and `serve`. The node's code is loaded
 * only when it is used, so that other commands start fast.
 */
import { systemClock } from '../../../base/clock.js';
import { defaultHome } from '../../../client/cluster/profile.js';
import { checkInterfaceExists } from '../../../mcast/sockets/interfaces.js';
import { checkBandwidthLimits } from '../../../node/host/bandwidth.js';
import { parseInvite } from '../../../security/invite.js';
import { clusterIdOf } from '../../../security/keys.js';
import { interruption } from '../../interrupt.js';
import type { CliCommand } from '../../options/cli-command.js';
import { type NetworkFlags, networkOptions } from '../../options/network-flags.js';
import { argParser, erasureCode, expandHome, wholeNumber } from '../../options/parsers.js';
import { readToken } from '../../options/secrets.js';
import { serveCommand, type ServeFlags, withServeOptions } from '../../options/serve-flags.js';
import { createLogger } from '../../output/log.js';
import { type OutputFlags, printSummary, warnOfEarlierLogin } from '../../output/output.js';

const MAX_DEMO_NODES = 32;

export function addServeCommands(program: CliCommand): void {
  program
    .subcommand('demo', 'try a cluster on this machine alone, until Ctrl-C')
    .examples('lanstore demo --nodes 10')
    .option('--nodes <count>', 'how many nodes', argParser(wholeNumber(1, MAX_DEMO_NODES)), 6)
    .action(async ({ nodes }: { nodes: number }) =>
      (await import('../../demo.js')).demo(nodes, interruption.signal),
    );

  program
    .subcommand('init', 'create a cluster, and log in as its admin')
    .examples('lanstore init --data /var/lib/lanstore')
    .requiredOption('--data <dir>', "the first node's data folder", expandHome)
    .option(
      '--code <code>',
      'the erasure code: "auto", or K+M for K data and M parity shards',
      erasureCode,
      'auto',
    )
    .withNetworkOptions()
    .withJson()
    .action(init);

  withServeOptions(
    program
      .subcommand('serve', 'run a node in the foreground')
      .examples('lanstore serve --data /var/lib/lanstore --join INVITE --capacity 50G')
      .option('--data <dir>', "the node's data folder (required, here or in --config)", expandHome),
  )
    .option('--config <file>', 'read these options from lines of "key = value"')
    .action(serve);
}

async function init(
  flags: NetworkFlags & OutputFlags & { data: string; code: string },
): Promise<void> {
  const { createCluster } = await import('../../../node/lifecycle/create-cluster.js');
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
  await printSummary(
    flags,
    { clusterId, home, data: flags.data },
    `Created cluster ${clusterId}. You are its admin, and your key is in ${home}.`,
    'If you lose it, "lanstore login --data DIR" on a member gets you back in.',
    'Start its first node, and then invite the other machines:',
    `  ${serveCommand(flags)}`,
    '  lanstore invite node --uses 10',
  );
}

async function serve(
  given: ServeFlags & OutputFlags & { config?: string },
  command: CliCommand,
): Promise<void> {
  const fromFile =
    given.config === undefined
      ? {}
      : await (await import('../../options/config-file.js')).readConfigFile(given.config);
  const flags = { ...fromFile, ...given };
  const { data, join, name, zone, port, keytab } = flags;
  if (data === undefined || data === '')
    command.error("error: required option '--data <dir>' not specified");
  checkBandwidthLimits(flags);
  const [node, { DataFolder }, { SystemdNotifier }] = await Promise.all([
    import('../../../node/lifecycle/serve.js'),
    import('../../../node/disk/data-folder.js'),
    import('../../../node/host/systemd-notifier.js'),
  ]);
  // Under nohup, the node must outlive its terminal.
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
      await import('../../gateway/start-gateway.js')
    ).startNodeGateway({ ...flags, data }, flags.http, invitedCluster, logger));
  await node
    .serve({
      ...networkOptions(flags),
      http: gateway?.url,
      data,
      name,
      zone,
      isAlwaysOn: flags.alwaysOn,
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

/**
 * The id of an invite's cluster. Undefined for a missing or bad invite, which the node itself
 * reports.
 */
function clusterOf(invite: string | undefined): string | undefined {
  try {
    return clusterIdOf(parseInvite(invite ?? '').cluster);
  } catch {
    return undefined;
  }
}
