/** Installs and removes the node's service. */
import { chmod, rmdir } from 'node:fs/promises';
import { dirname, join, resolve } from 'node:path';
import { sleep, systemClock } from '../../base/clock.js';
import { LanStoreError } from '../../base/errors.js';
import { decodeText } from '../../base/text.js';
import { defaultHome } from '../../client/cluster/profile.js';
import { checkInterfaceExists } from '../../mcast/sockets/interfaces.js';
import { checkBandwidthLimits } from '../../node/host/bandwidth.js';
import { createCluster, type CreatedCluster } from '../../node/lifecycle/create-cluster.js';
import { DataFolder } from '../../node/disk/data-folder.js';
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
import { type Account, type Machine, runProgram } from './target-system.js';
import {
  checkCommand,
  checkDataFolder,
  checkInside,
  entriesOf,
  obstacleTo,
} from './path-checks.js';
import { shipped, unitWord, withCommand } from './unit-file.js';

export const CONFIG = '/etc/lanstore/lanstore.conf';
const DEFAULT_DATA = '/var/lib/lanstore';
const UNITS = '/etc/systemd/system';
const UNIT = 'lanstore.service';
const SLICE = 'lanstore.slice';
const TARGET = 'multi-user.target';
const SYSUSERS = '/etc/sysusers.d/lanstore.conf';
const USER = 'lanstore';
const JOIN_MS = 10_000;
const POLL_MS = 200;
const FIRST_UNPRIVILEGED_PORT = 1024;

export interface Installation {
  command: string[];
  /** Keys to set in the config file. */
  values: ConfigValues;
  /** A config file to start from, in place of the installed one. */
  config: string | undefined;
  invite: string | undefined;
  /** Create a cluster with this code, unless the machine has one. */
  code: string | undefined;
  isImage: boolean;
  warn(message: string): void;
  signal: AbortSignal;
}

export interface Installed {
  /** `joining` runs, and has not been answered yet. */
  state: 'enabled' | 'running' | 'joining';
  data: string;
  founded: CreatedCluster | undefined;
}

/** Checks everything before it changes anything, and leaves a service alone that is as asked. */
export async function installService(machine: Machine, asked: Installation): Promise<Installed> {
  checkRoot();
  const starts = machine.isThisOne && !asked.isImage;
  if (starts && !machine.runsSystemd)
    throw new LanStoreError(
      'unavailable',
      'This machine does not run systemd. Have its init system run "lanstore serve", or prepare a disk image with --image.',
    );
  checkCommand(machine, asked.command);
  const { text, flags, data, invite: inFile } = await planConfig(machine, asked);
  if (starts) checkInterfaceExists(flags);
  const folder = new DataFolder(machine.at(data));
  const invite = await planEnrolment(folder, flags, { ...asked, invite: asked.invite ?? inFile });
  const unit = withCommand(
    await shipped(UNIT),
    [...asked.command, 'serve', '--config', CONFIG],
    extraSettings(data, flags),
  );

  const account = await createAccount(machine);
  await machine.makeFolders(data);
  await chmod(folder.path, 0o700);
  const founded =
    asked.code === undefined || (await folder.readKeys())
      ? undefined
      : await createCluster({
          ...networkOptions(flags),
          data: folder.path,
          code: asked.code,
          home: defaultHome(),
        });
  // Also what root has left, by "init" or "recover".
  await runProgram('chown', '-RP', `+${account.uid}:+${account.gid}`, '--', folder.path);
  if (invite !== undefined) await machine.write(new DataFolder(data).invite, invite, account);
  await machine.write(CONFIG, text);
  await machine.write(join(UNITS, SLICE), await shipped(SLICE));
  await machine.write(join(UNITS, UNIT), unit);
  await machine.enable(UNITS, UNIT, TARGET);
  warnOfClosedFiles(machine, flags, account, asked);
  return { state: starts ? await start(machine, folder, asked.signal) : 'enabled', data, founded };
}

function checkRoot(): void {
  if (process.getuid?.() === 0) return;
  throw new LanStoreError(
    'denied',
    "Only root can change the system's service. Run this with sudo, or add --user for a unit of your own.",
  );
}

async function installedData(machine: Machine): Promise<string> {
  const config = await machine.read(CONFIG);
  return resolve(
    dirname(CONFIG),
    (config && parseConfig(config, machine.at(CONFIG)).data) ?? DEFAULT_DATA,
  );
}

async function planConfig(
  machine: Machine,
  { config, values }: Installation,
): Promise<{ text: string; flags: ServeFlags; data: string; invite: string | undefined }> {
  const source = config ?? (machine.has(CONFIG) ? machine.at(CONFIG) : undefined);
  const bytes =
    source === undefined
      ? Buffer.from(await shipped('lanstore.conf'))
      : await readConfigBytes(source);
  const earlier = parseConfig(bytes, source ?? CONFIG, printWarning);
  // Relative paths start at the folder of the file that they come from.
  const moved: ConfigValues = {};
  for (const [key, name] of PATH_KEYS)
    if (config !== undefined && earlier[name] !== undefined)
      moved[key] = [resolve(dirname(config), earlier[name])];
  const installed = await installedData(machine);
  const typedData = (values.data ?? moved.data)?.[0] ?? earlier.data ?? installed;
  const data = checkDataFolder(machine, resolve(dirname(CONFIG), typedData));
  if (machine.has(join(installed, 'node.json')) && !machine.has(join(data, 'node.json')))
    throw new LanStoreError(
      'exists',
      `This machine's node is in ${installed}, and would be left behind. Stop the service and move that folder to ${data}, or retire the node and run "lanstore service uninstall --purge".`,
    );
  const text = editConfig(decodeText(bytes), { ...moved, ...values, data: [data], join: [] });
  const flags = parseConfig(Buffer.from(text), CONFIG);
  checkBandwidthLimits(flags);
  return { text, flags, data, invite: earlier.join };
}

/** Returns the invite, if the node has to be left one. */
async function planEnrolment(
  folder: DataFolder,
  { name }: ServeFlags,
  asked: Installation,
): Promise<string | undefined> {
  const keys = await folder.readKeys();
  const invite = asked.invite === undefined ? undefined : readNodeInvite(folder, asked.invite);
  if (asked.isImage && keys)
    throw new LanStoreError(
      'exists',
      `${folder.path} holds a node's key, which every clone would share. Remove that node from its cluster, and run "lanstore service uninstall --purge" first.`,
    );
  if (asked.isImage && name !== undefined)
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
  if (keys && asked.code !== undefined)
    throw new LanStoreError(
      'exists',
      `${folder.path} holds a node that has begun to join a cluster. Give a new invite, or run "lanstore service uninstall --purge" first.`,
    );
  if (invite) return `${formatInvite(invite)}\n`;
  if (asked.code !== undefined || (await folder.readInvite()) !== undefined) return undefined;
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

async function createAccount(machine: Machine): Promise<Account> {
  await machine.write(SYSUSERS, await shipped('lanstore.sysusers'));
  await runProgram(
    'systemd-sysusers',
    ...(machine.isThisOne ? [] : [`--root=${machine.root}`]),
    'lanstore.conf',
  );
  return machine.account(USER);
}

/** Only a warning, since an access list or a further group may open what the modes close. */
function warnOfClosedFiles(
  machine: Machine,
  flags: ServeFlags,
  account: Account,
  asked: Installation,
): void {
  for (const path of [flags.tlsCert, flags.tlsKey, flags.keytab]) {
    const obstacle = path && obstacleTo(machine, resolve(dirname(CONFIG), path), account);
    if (obstacle)
      asked.warn(
        `The node may fail to read ${path}: ${obstacle}. Put it in ${dirname(CONFIG)}, with the group lanstore and mode 640.`,
      );
  }
}

async function start(
  machine: Machine,
  folder: DataFolder,
  signal: AbortSignal,
): Promise<Installed['state']> {
  const property = (name: string): Promise<string> =>
    runProgram('systemctl', 'show', '--value', `--property=${name}`, UNIT);
  await runProgram('systemctl', 'daemon-reload');
  const isAsAsked = !machine.hasChanged && (await property('SubState')) === 'running';
  const failure = isAsAsked
    ? undefined
    : await runProgram('systemctl', 'restart', UNIT).then(
        () => undefined,
        (error: unknown) => error,
      );
  for (const untilMs = systemClock.nowMs() + JOIN_MS; (await property('SubState')) === 'running';) {
    if ((await folder.readKeys())?.certificate) return 'running';
    if (systemClock.nowMs() > untilMs) return 'joining';
    await sleep(systemClock, POLL_MS, signal);
  }
  const said = await runProgram(
    'journalctl',
    '--quiet',
    '--output=cat',
    '--lines=1',
    `_SYSTEMD_INVOCATION_ID=${await property('InvocationID')}`,
  ).catch(() => '');
  throw new LanStoreError(
    'unavailable',
    `The service is installed, but the node has stopped. ${said.replace(/^lanstore: /, '')} "journalctl -u lanstore" has the rest. Mend that, and run this command again.`,
    { cause: failure },
  );
}

export interface Uninstalled {
  wasInstalled: boolean;
  data: string;
  wasEnrolled: boolean;
}

/** The user stays, since files may still carry its number. */
export async function uninstallService(machine: Machine, purges: boolean): Promise<Uninstalled> {
  checkRoot();
  const data = await installedData(machine);
  checkInside(machine, data);
  const wasInstalled = machine.has(join(UNITS, UNIT));
  const stops = wasInstalled && machine.runsSystemd;
  if (stops) await runProgram('systemctl', 'stop', UNIT, SLICE);
  await machine.removeUnit(UNITS, UNIT, TARGET);
  await machine.remove(join(UNITS, SLICE));
  if (stops) await runProgram('systemctl', 'daemon-reload');
  await machine.remove(new DataFolder(data).invite);
  if (purges) checkUnlocked(new DataFolder(machine.at(data)).log);
  const { own } = entriesOf(machine, data);
  if (purges) {
    for (const path of [...own.map((name) => join(data, name)), CONFIG, SYSUSERS])
      await machine.remove(path);
    // They stay if they are mount points, or hold what is not ours.
    for (const path of [data, dirname(CONFIG)])
      await rmdir(machine.at(path)).catch(() => undefined);
  }
  return { wasInstalled, data, wasEnrolled: own.includes('node.json') };
}
