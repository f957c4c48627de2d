/** Installs and removes the node's service. */
import { chmod, rmdir } from 'node:fs/promises';
import { dirname, join, resolve } from 'node:path';
import { sleep, systemClock } from '../../base/clock.js';
import { LanStoreError } from '../../base/errors.js';
import { decodeText } from '../../base/text.js';
import { defaultHome } from '../../client/cluster/profile.js';
import { checkInterfaceExists } from '../../mcast/sockets/interfaces.js';
import { DataFolder } from '../../node/disk/data-folder.js';
import { checkBandwidthLimits } from '../../node/host/bandwidth.js';
import { createCluster, type CreatedCluster } from '../../node/lifecycle/create-cluster.js';
import { readNodeInvite } from '../../node/lifecycle/join.js';
import { checkUnlocked } from '../../persist/sqlite/database.js';
import { formatInvite } from '../../security/invite.js';
import { clusterIdOf } from '../../security/keys.js';
import {
  type ConfigValues,
  editConfig,
  parseConfig,
  PATH_KEYS,
  readConfigBytes,
} from '../options/config-file.js';
import { networkOptions } from '../options/network-flags.js';
import type { ServeFlags } from '../options/serve-flags.js';
import { printWarning } from '../output/output.js';
import {
  checkCommand,
  checkDataFolder,
  checkInside,
  entriesOf,
  whyUnreadable,
} from './path-checks.js';
import { installSleepFiles, removeSleepFiles } from './sleep-files.js';
import { runProgram, type TargetSystem, type UnixAccount } from './target-system.js';
import { readShipped, unitWord, withCommand } from './unit-file.js';

export const CONFIG_PATH = '/etc/lanstore/lanstore.conf';
const DEFAULT_DATA = '/var/lib/lanstore';
const UNIT_FOLDER = '/etc/systemd/system';
const UNIT = 'lanstore.service';
const SLICE = 'lanstore.slice';
const TARGET = 'multi-user.target';
const SYSUSERS = '/etc/sysusers.d/lanstore.conf';
const USER = 'lanstore';
const JOIN_TIMEOUT_MS = 10_000;
const POLL_MS = 200;
const FIRST_UNPRIVILEGED_PORT = 1024;

export interface InstallRequest {
  command: string[];
  /** Keys to set in the config file. */
  values: ConfigValues;
  /** A config file to start from, in place of the installed one. */
  config: string | undefined;
  invite: string | undefined;
  /**
   * The erasure code of a new cluster. One is created only if this is given and the folder holds no
   * node.
   */
  code: string | undefined;
  isImage: boolean;
  signal: AbortSignal;
}

export interface InstallResult {
  /** `joining` means that the node runs, but no node of the cluster has answered it yet. */
  state: 'enabled' | 'running' | 'joining';
  data: string;
  created: CreatedCluster | undefined;
}

/**
 * Checks everything before it changes anything, and does not restart a service that is up to date.
 */
export async function installService(
  system: TargetSystem,
  request: InstallRequest,
): Promise<InstallResult> {
  checkRoot();
  const starts = system.isRunningSystem && !request.isImage;
  if (starts && !system.runsSystemd)
    throw new LanStoreError(
      'unavailable',
      'This machine does not run systemd. Have its init system run "lanstore serve", or prepare a disk image with --image.',
    );
  checkCommand(system, request.command);
  const { text, flags, data, invite: inFile } = await planConfig(system, request);
  if (starts) checkInterfaceExists(flags);
  const folder = new DataFolder(system.hostPath(data));
  const invite = await planEnrolment(folder, flags, {
    ...request,
    invite: request.invite ?? inFile,
  });
  const unit = withCommand(
    await readShipped(UNIT),
    [...request.command, 'serve', '--config', CONFIG_PATH],
    extraSettings(data, flags),
  );

  const account = await createAccount(system);
  await system.makeFolders(data);
  await chmod(folder.path, 0o700);
  const created =
    request.code === undefined || (await folder.readKeys())
      ? undefined
      : await createCluster({
          ...networkOptions(flags),
          data: folder.path,
          code: request.code,
          home: defaultHome(),
        });
  // This also covers the files that root has created with `init` or `recover`.
  await runProgram('chown', '-RP', `+${account.uid}:+${account.gid}`, '--', folder.path);
  if (invite !== undefined)
    await system.write(new DataFolder(data).invite, invite, { owner: account });
  await system.write(CONFIG_PATH, text);
  await installSleepFiles(system);
  await system.write(join(UNIT_FOLDER, SLICE), await readShipped(SLICE));
  await system.write(join(UNIT_FOLDER, UNIT), unit);
  await system.enable(UNIT_FOLDER, UNIT, TARGET);
  warnOfClosedFiles(system, flags, account);
  return { state: starts ? await start(system, folder, request.signal) : 'enabled', data, created };
}

function checkRoot(): void {
  if (process.getuid?.() === 0) return;
  throw new LanStoreError(
    'denied',
    "Only root can change the system's service. Run this with sudo, or add --user for a unit of your own.",
  );
}

async function installedData(system: TargetSystem): Promise<string> {
  const config = await system.read(CONFIG_PATH);
  return resolve(
    dirname(CONFIG_PATH),
    (config && parseConfig(config, system.hostPath(CONFIG_PATH)).data) ?? DEFAULT_DATA,
  );
}

async function planConfig(
  system: TargetSystem,
  { config, values }: InstallRequest,
): Promise<{ text: string; flags: ServeFlags; data: string; invite: string | undefined }> {
  const source = config ?? (system.has(CONFIG_PATH) ? system.hostPath(CONFIG_PATH) : undefined);
  const bytes =
    source === undefined
      ? Buffer.from(await readShipped('lanstore.conf'))
      : await readConfigBytes(source);
  const earlier = parseConfig(bytes, source ?? CONFIG_PATH, printWarning);
  // Relative paths start at the folder of the file that they come from.
  const moved: ConfigValues = {};
  for (const [key, name] of PATH_KEYS)
    if (config !== undefined && earlier[name] !== undefined)
      moved[key] = [resolve(dirname(config), earlier[name])];
  const installed = await installedData(system);
  const typedData = (values.data ?? moved.data)?.[0] ?? earlier.data ?? installed;
  const data = checkDataFolder(system, resolve(dirname(CONFIG_PATH), typedData));
  if (system.has(join(installed, 'node.json')) && !system.has(join(data, 'node.json')))
    throw new LanStoreError(
      'exists',
      `This machine's node is in ${installed}, and would be left behind. Stop the service and move that folder to ${data}, or retire the node and run "lanstore service uninstall --purge".`,
    );
  const text = editConfig(decodeText(bytes), { ...moved, ...values, data: [data], join: [] });
  const flags = parseConfig(Buffer.from(text), CONFIG_PATH);
  checkBandwidthLimits(flags);
  return { text, flags, data, invite: earlier.join };
}

/**
 * Checks that the node can enrol as requested. Returns the text of the invite file, if the node
 * needs one.
 */
async function planEnrolment(
  folder: DataFolder,
  { name }: ServeFlags,
  request: InstallRequest,
): Promise<string | undefined> {
  const keys = await folder.readKeys();
  const invite = request.invite === undefined ? undefined : readNodeInvite(folder, request.invite);
  if (request.isImage && keys)
    throw new LanStoreError(
      'exists',
      `${folder.path} holds a node's key, which every clone would share. Remove that node from its cluster, and run "lanstore service uninstall --purge" first.`,
    );
  if (request.isImage && name !== undefined)
    throw new LanStoreError(
      'invalid-argument',
      `Every clone would be called ${name}. Leave the name out, so that each takes its host name.`,
    );
  if (keys?.certificate) {
    if (!invite || clusterIdOf(invite.cluster) === clusterIdOf(keys.cluster)) return undefined;
    throw new LanStoreError(
      'exists',
      `${folder.path} holds a node of another cluster. Give an empty folder with --data, or run "lanstore service uninstall --purge" first.`,
    );
  }
  if (!keys) folder.checkUnused();
  if (keys && request.code !== undefined)
    throw new LanStoreError(
      'exists',
      `${folder.path} holds a node that has begun to join a cluster. Give a new invite, or run "lanstore service uninstall --purge" first.`,
    );
  if (invite) return `${formatInvite(invite)}\n`;
  if (request.code !== undefined || (await folder.readInvite()) !== undefined) return undefined;
  throw new LanStoreError(
    'invalid-argument',
    `${folder.path} holds no node. Give --join with an invite from "lanstore invite node", or --init on the first PC.`,
  );
}

function extraSettings(data: string, { http, port }: ServeFlags): string[] {
  const needsPrivilege = [http?.port, port].some((one) => one && one < FIRST_UNPRIVILEGED_PORT);
  return [
    ...(data === DEFAULT_DATA ? [] : [`BindPaths=${unitWord(data)}`]),
    ...(needsPrivilege
      ? ['CapabilityBoundingSet', 'AmbientCapabilities'].map((key) => `${key}=CAP_NET_BIND_SERVICE`)
      : []),
  ];
}

async function createAccount(system: TargetSystem): Promise<UnixAccount> {
  await system.write(SYSUSERS, await readShipped('lanstore.sysusers'));
  await runProgram(
    'systemd-sysusers',
    ...(system.isRunningSystem ? [] : [`--root=${system.root}`]),
    'lanstore.conf',
  );
  return system.account(USER);
}

/**
 * Warns of files that the service may be unable to read. An ACL or another group may allow what the
 * modes deny, so this is not an error.
 */
function warnOfClosedFiles(system: TargetSystem, flags: ServeFlags, account: UnixAccount): void {
  for (const path of [flags.tlsCert, flags.tlsKey, flags.keytab]) {
    const obstacle = path && whyUnreadable(system, resolve(dirname(CONFIG_PATH), path), account);
    if (obstacle)
      printWarning(
        `The node may fail to read ${path}: ${obstacle}. Put it in ${dirname(CONFIG_PATH)}, with the group lanstore and mode 640.`,
      );
  }
}

async function start(
  system: TargetSystem,
  folder: DataFolder,
  signal: AbortSignal,
): Promise<InstallResult['state']> {
  const property = (name: string): Promise<string> =>
    runProgram('systemctl', 'show', '--value', `--property=${name}`, UNIT);
  await runProgram('systemctl', 'daemon-reload');
  const isUpToDate = !system.hasChanged && (await property('SubState')) === 'running';
  const failure = isUpToDate
    ? undefined
    : await runProgram('systemctl', 'restart', UNIT).then(
        () => undefined,
        (error: unknown) => error,
      );
  for (
    const untilMs = systemClock.nowMs() + JOIN_TIMEOUT_MS;
    (await property('SubState')) === 'running';
  ) {
    if ((await folder.readKeys())?.certificate) return 'running';
    if (systemClock.nowMs() > untilMs) return 'joining';
    await sleep(systemClock, POLL_MS, signal);
  }
  const output = await runProgram(
    'journalctl',
    '--quiet',
    '--output=cat',
    '--lines=1',
    `_SYSTEMD_INVOCATION_ID=${await property('InvocationID')}`,
  ).catch(() => '');
  throw new LanStoreError(
    'unavailable',
    `The service is installed, but the node has stopped. ${output.replace(/^lanstore: /, '')} "journalctl -u lanstore" has the rest. Mend that, and run this command again.`,
    { cause: failure },
  );
}

export interface UninstallResult {
  wasInstalled: boolean;
  data: string;
  wasEnrolled: boolean;
}

/** The system user is kept, since files may still carry its uid. */
export async function uninstallService(
  system: TargetSystem,
  purges: boolean,
): Promise<UninstallResult> {
  checkRoot();
  const data = await installedData(system);
  checkInside(system, data);
  const wasInstalled = system.has(join(UNIT_FOLDER, UNIT));
  const stops = wasInstalled && system.runsSystemd;
  if (stops) await runProgram('systemctl', 'stop', UNIT, SLICE);
  await system.removeUnit(UNIT_FOLDER, UNIT, TARGET);
  await system.remove(join(UNIT_FOLDER, SLICE));
  await removeSleepFiles(system);
  if (stops) await runProgram('systemctl', 'daemon-reload');
  await system.remove(new DataFolder(data).invite);
  if (purges) checkUnlocked(new DataFolder(system.hostPath(data)).log);
  const { own } = entriesOf(system, data);
  if (purges) {
    for (const path of [...own.map((name) => join(data, name)), CONFIG_PATH, SYSUSERS])
      await system.remove(path);
    // Each folder stays if it is a mount point, or holds other files.
    for (const path of [data, dirname(CONFIG_PATH)])
      await rmdir(system.hostPath(path)).catch(() => undefined);
  }
  return { wasInstalled, data, wasEnrolled: own.includes('node.json') };
}
