/** Runs `web`, `mount` and `sync` for one user, from login to logout. */
import { readdirSync } from 'node:fs';
import { homedir } from 'node:os';
import { basename, join, resolve } from 'node:path';
import { derive } from '../../base/hash.js';
import { defaultHome, fromEnvironment, loadProfile } from '../../client/cluster/profile.js';
import { runProgram, type TargetSystem } from './target-system.js';
import { readShipped, unitWord, withCommand } from './unit-file.js';

const TARGET = 'default.target';

export interface UserUnit {
  kind: 'web' | 'mount' | 'sync';
  /** The local folder of a `mount` or `sync`. Each folder gets its own unit. */
  folder: string | undefined;
  extraArguments: string[];
}

function unitFolder(): string {
  return resolve(fromEnvironment('XDG_CONFIG_HOME') ?? join(homedir(), '.config'), 'systemd/user');
}

function unitNameOf({ kind, folder }: UserUnit): string {
  if (folder === undefined) return `lanstore-${kind}.service`;
  const readable = basename(folder)
    .replace(/[^a-z\d]+/gi, '_')
    .slice(0, 40);
  return `lanstore-${kind}-${readable}-${derive('unit name', Buffer.from(folder)).toString('hex', 0, 4)}.service`;
}

function systemctl(...args: string[]): Promise<string> {
  return runProgram('systemctl', '--user', ...args);
}

/** Returns the unit's name. */
export async function installUserUnit(
  system: TargetSystem,
  command: string[],
  userUnit: UserUnit,
): Promise<string> {
  const name = unitNameOf(userUnit);
  const home = defaultHome();
  await loadProfile(home);
  // The user's systemd does not have this shell's variables.
  const variables = [
    `LANSTORE_HOME=${home}`,
    ...['LANSTORE_INTERFACE', 'LANSTORE_PEER'].flatMap((key) =>
      fromEnvironment(key) === undefined ? [] : `${key}=${fromEnvironment(key)}`,
    ),
  ];
  const unit = withCommand(
    await readShipped(`user/lanstore-${userUnit.kind}.service`),
    [
      ...command,
      userUnit.kind,
      ...(userUnit.folder === undefined ? [] : [userUnit.folder]),
      ...userUnit.extraArguments,
    ],
    variables.map((variable) => `Environment=${unitWord(variable)}`),
  );
  await system.write(join(unitFolder(), name), unit);
  await system.enable(unitFolder(), name, TARGET);
  if (!system.isRunningSystem) return name;
  await systemctl('daemon-reload');
  await systemctl(system.hasChanged ? 'restart' : 'start', name);
  return name;
}

/** Removes the unit of one folder, or with no folder all units of the kind. Returns their names. */
export async function uninstallUserUnits(
  system: TargetSystem,
  userUnit: UserUnit,
): Promise<string[]> {
  const folder = unitFolder();
  const ofKind = new RegExp(`^lanstore-${userUnit.kind}(-\\w*-[\\da-f]{8})?\\.service$`);
  const names = (system.has(folder) ? readdirSync(system.hostPath(folder)) : []).filter((name) =>
    userUnit.folder === undefined ? ofKind.test(name) : name === unitNameOf(userUnit),
  );
  const stops = system.runsSystemd && names.length > 0;
  if (stops) await systemctl('stop', ...names);
  for (const name of names) await system.removeUnit(folder, name, TARGET);
  if (stops) await systemctl('daemon-reload');
  return names;
}
