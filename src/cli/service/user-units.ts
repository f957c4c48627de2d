/** Runs `web`, `mount` and `sync` for one user, from login to logout. */
import { readdirSync } from 'node:fs';
import { homedir } from 'node:os';
import { basename, join, resolve } from 'node:path';
import { derive } from '../../base/hash.js';
import { defaultHome, fromEnvironment, loadProfile } from '../../client/cluster/profile.js';
import { type Machine, runProgram } from './target-system.js';
import { shipped, unitWord, withCommand } from './unit-file.js';

const TARGET = 'default.target';

export interface UserJob {
  kind: 'web' | 'mount' | 'sync';
  /** The local folder. There is a unit for each. */
  folder: string | undefined;
  /** The command's further arguments. */
  more: string[];
}

function unitFolder(): string {
  return resolve(fromEnvironment('XDG_CONFIG_HOME') ?? join(homedir(), '.config'), 'systemd/user');
}

function unitNameOf({ kind, folder }: UserJob): string {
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
  machine: Machine,
  command: string[],
  job: UserJob,
): Promise<string> {
  const name = unitNameOf(job);
  const home = defaultHome();
  await loadProfile(home);
  // The manager has none of the shell's variables.
  const variables = [
    `LANSTORE_HOME=${home}`,
    ...['LANSTORE_INTERFACE', 'LANSTORE_PEER'].flatMap((key) =>
      fromEnvironment(key) === undefined ? [] : `${key}=${fromEnvironment(key)}`,
    ),
  ];
  const unit = withCommand(
    await shipped(`user/lanstore-${job.kind}.service`),
    [...command, job.kind, ...(job.folder === undefined ? [] : [job.folder]), ...job.more],
    variables.map((variable) => `Environment=${unitWord(variable)}`),
  );
  await machine.write(join(unitFolder(), name), unit);
  await machine.enable(unitFolder(), name, TARGET);
  if (!machine.isThisOne) return name;
  await systemctl('daemon-reload');
  await systemctl(machine.hasChanged ? 'restart' : 'start', name);
  return name;
}

/** With no folder, all of the kind. Returns their names. */
export async function uninstallUserUnits(machine: Machine, job: UserJob): Promise<string[]> {
  const folder = unitFolder();
  const ofKind = new RegExp(`^lanstore-${job.kind}(-\\w*-[\\da-f]{8})?\\.service$`);
  const names = (machine.has(folder) ? readdirSync(machine.at(folder)) : []).filter((name) =>
    job.folder === undefined ? ofKind.test(name) : name === unitNameOf(job),
  );
  const stops = machine.runsSystemd && names.length > 0;
  if (stops) await systemctl('stop', ...names);
  for (const name of names) await machine.removeUnit(folder, name, TARGET);
  if (stops) await systemctl('daemon-reload');
  return names;
}
