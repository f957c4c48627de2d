/** Reads what decides whether this PC sleeps: logind's settings and locks, GNOME's settings and masked targets. */
import { execFile } from 'node:child_process';
import { existsSync } from 'node:fs';
import { readlink } from 'node:fs/promises';
import { promisify } from 'node:util';
import { errnoOf, messageOf } from '../base/errors.js';
import { SECOND_MS } from '../base/values/units.js';
import { isBusMissing, LOCK_HOLDER } from '../node/host/system-bus.js';

const TOOL_TIMEOUT_MS = 5000;
const LOGIND = 'org.freedesktop.login1';
const MANAGER = [LOGIND, '/org/freedesktop/login1', `${LOGIND}.Manager`];
const BUS = ['org.freedesktop.DBus', '/org/freedesktop/DBus', 'org.freedesktop.DBus'];
const GNOME_POWER = 'org.gnome.settings-daemon.plugins.power';
const GDM_PROFILES = ['/etc/dconf/profile/gdm', '/usr/share/dconf/profile/gdm'];
const UNIT_FOLDERS = ['/etc/systemd/system', '/run/systemd/system'];
/** The idle actions that are some kind of sleep. Each has a target of its name. */
const SLEEP_ACTIONS = ['suspend', 'hibernate', 'hybrid-sleep', 'suspend-then-hibernate', 'sleep'];
const OFF_ACTIONS = ['poweroff', 'halt', 'shutdown'];

/** Something that takes the PC away once it has been idle for a time. */
export interface IdleRule {
  source: 'logind' | 'gnome' | 'gdm';
  effect: 'sleep' | 'off';
  afterMs: number;
}

export interface SleepSettings {
  /** Why the PC cannot suspend at all, if it cannot. */
  obstacle: string | undefined;
  /** Only those that can take effect. */
  idleRules: IdleRule[];
  /** The locks of LanStore's nodes. */
  locks: { mode: string; why: string }[];
  maxDelayMs: number;
  hasPolkit: boolean;
  hasNetworkManager: boolean;
}

interface IdleSetting {
  source: IdleRule['source'];
  action: string;
  afterMs: number;
}

/** Undefined if the machine has no logind. Throws if that cannot be asked. */
export async function readSleepSettings(
  busAddress: string,
  signal: AbortSignal,
): Promise<SleepSettings | undefined> {
  if (isBusMissing(busAddress)) return undefined;
  /** Resolves with one value for each property, or with one list of a method's results. */
  const busctl = async (...args: string[]): Promise<unknown[]> => {
    const output = await run(
      'busctl',
      [`--address=${busAddress}`, '--json=short', ...args],
      signal,
    );
    return output.split('\n').map((line) => (JSON.parse(line) as { data: unknown }).data);
  };
  const call = async <T>(...args: string[]): Promise<T> =>
    ((await busctl('call', ...args)) as [[T]])[0][0];

  const [running, startable] = await Promise.all([
    call<string[]>(...BUS, 'ListNames'),
    call<string[]>(...BUS, 'ListActivatableNames'),
  ]);
  const services = [...running, ...startable];
  if (!services.includes(LOGIND)) return undefined;
  const [properties, inhibitors, canSuspend, ofGnome, ofGdm] = await Promise.all([
    busctl('get-property', ...MANAGER, 'IdleAction', 'IdleActionUSec', 'InhibitDelayMaxUSec'),
    call<[what: string, who: string, why: string, mode: string][]>(...MANAGER, 'ListInhibitors'),
    // Some releases of logind answer with an error if there is no polkit.
    call<string>(...MANAGER, 'CanSuspend').catch(() => 'unknown'),
    readGnome('gnome', signal),
    GDM_PROFILES.some((path) => existsSync(path)) ? readGnome('gdm', signal) : [],
  ]);
  const [action, idleMicroseconds, delayMicroseconds] = properties as [string, number, number];
  const ofLogind: IdleSetting = { source: 'logind', action, afterMs: idleMicroseconds / 1000 };

  const idleRules: IdleRule[] = [];
  for (const { source, action, afterMs } of [...ofGdm, ...ofGnome, ofLogind]) {
    if (OFF_ACTIONS.includes(action)) idleRules.push({ source, effect: 'off', afterMs });
    else if (SLEEP_ACTIONS.includes(action) && !(await obstacleTo(action, canSuspend)))
      idleRules.push({ source, effect: 'sleep', afterMs });
  }
  return {
    obstacle: await obstacleTo('suspend', canSuspend),
    idleRules,
    locks: inhibitors.flatMap(([, who, why, mode]) => (who === LOCK_HOLDER ? { mode, why } : [])),
    maxDelayMs: delayMicroseconds / 1000,
    hasPolkit: services.includes('org.freedesktop.PolicyKit1'),
    hasNetworkManager: running.includes('org.freedesktop.NetworkManager'),
  };
}

async function obstacleTo(action: string, canSuspend: string): Promise<string | undefined> {
  for (const target of ['sleep.target', `${action}.target`])
    for (const folder of UNIT_FOLDERS)
      if ((await readlink(`${folder}/${target}`).catch(() => '')) === '/dev/null')
        return `${target} is masked`;
  return action === 'suspend' && canSuspend === 'na'
    ? 'its hardware or sleep.conf does not allow it'
    : undefined;
}

/**
 * What GNOME does on mains power, for a user who has changed nothing or at the login screen. Empty without GNOME.
 * No user's own settings are read: one user's say little about a shared PC, and a home on the network may hang.
 */
async function readGnome(source: 'gnome' | 'gdm', signal: AbortSignal): Promise<IdleSetting[]> {
  const { PATH, XDG_CURRENT_DESKTOP, XDG_DATA_DIRS } = process.env;
  const output = await run('gsettings', ['list-recursively', GNOME_POWER], signal, {
    PATH,
    XDG_CURRENT_DESKTOP,
    XDG_DATA_DIRS,
    DCONF_PROFILE: source === 'gdm' ? 'gdm' : undefined,
    // With these, dconf neither reads a home nor leaves files of its own.
    HOME: '/dev/null',
    XDG_RUNTIME_DIR: '/dev/null',
  }).catch((error: unknown) => {
    if (/not installed|No (such )?schema/.test(messageOf(error))) return '';
    throw error;
  });
  const action = /sleep-inactive-ac-type '(\w+)'/.exec(output)?.[1];
  const afterMs = SECOND_MS * Number(/sleep-inactive-ac-timeout (\d+)/.exec(output)?.[1] ?? 0);
  return action === undefined || afterMs === 0 ? [] : [{ source, action, afterMs }];
}

async function run(
  program: string,
  args: string[],
  signal: AbortSignal,
  env?: NodeJS.ProcessEnv,
): Promise<string> {
  try {
    const options = { env, signal, timeout: TOOL_TIMEOUT_MS };
    return (await promisify(execFile)(program, args, options)).stdout.trim();
  } catch (cause) {
    const { killed, stderr = '' } = cause as { killed?: boolean; stderr?: string };
    const lastLine = stderr.trim().split('\n').at(-1) ?? '';
    const failure = killed ? 'has not answered' : `has failed: ${lastLine || messageOf(cause)}`;
    throw new Error(`${program} ${errnoOf(cause) === 'ENOENT' ? 'is not installed' : failure}`, {
      cause,
    });
  }
}
