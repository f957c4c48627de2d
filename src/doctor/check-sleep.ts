/**
 * Tells whether this PC sleeps when it is idle, and what its node does about that. Sleep loses no data, so nothing
 * fails.
 */
import { existsSync } from 'node:fs';
import { Scope, throwIfAborted } from '../base/abort.js';
import { addons } from '../base/system/addons.js';
import { formatDuration } from '../base/values/units.js';
import type { NetworkOptions } from '../client/cluster/profile.js';
import { ALWAYS_ON_MARK, NETWORK_HOOK, systemBusAddress } from '../node/host/system-bus.js';
import { LEAVING_MS } from '../node/storage/reporter.js';
import { type Finding, findingsOf, problemsOrElse, sentenceOf } from './finding.js';
import { type IdleRule, readSleepSettings, type SleepSettings } from './sleep-settings.js';

const SOURCES: Record<IdleRule['source'], { name: string; setting: string }> = {
  gdm: {
    name: "GNOME's login screen",
    setting: "sleep-inactive-ac-type='nothing' in GDM's dconf database",
  },
  gnome: {
    name: 'GNOME, for a user who has not changed that,',
    setting: "sleep-inactive-ac-type='nothing' in dconf's defaults",
  },
  logind: { name: 'logind', setting: 'IdleAction=ignore in /etc/systemd/logind.conf' },
};
const KEEP_AWAKE =
  'To keep it awake, run "sudo lanstore service install --always-on" if it is never switched off, and otherwise "sudo systemctl mask sleep.target".';

const say = findingsOf('sleep');

export async function checkSleep(
  network: NetworkOptions,
  hasDataFolder: boolean,
  signal: AbortSignal,
): Promise<Finding[]> {
  const busAddress = systemBusAddress(network);
  if (busAddress === undefined)
    return [say.ok('The cluster is on loopback, so all its nodes sleep together.')];
  const scope = new Scope(signal);
  try {
    const settings = await readSleepSettings(busAddress, scope.signal);
    return settings
      ? judgeSleep(settings, hasDataFolder)
      : [say.ok('This machine has no logind, so a node can neither notice nor prevent a suspend.')];
  } catch (error) {
    throwIfAborted(signal);
    return [
      say.skip(
        `The settings cannot be read: ${sentenceOf(error)}`,
        'See "systemctl status dbus systemd-logind".',
      ),
    ];
  } finally {
    scope.end();
  }
}

function judgeSleep(settings: SleepSettings, hasDataFolder: boolean): Finding[] {
  const { idleRules, obstacle, locks } = settings;
  const sleepRules = idleRules.filter(({ effect }) => effect === 'sleep');
  const offRules = idleRules.filter(({ effect }) => effect === 'off');
  const staysAwake = obstacle
    ? `This PC cannot suspend: ${obstacle}.`
    : 'Neither logind nor GNOME suspends this PC when it is idle.';
  if (!hasDataFolder && locks.length === 0)
    return [say.ok(`${describeRules(idleRules) || staysAwake} It has no node.`)];

  const poweringOff =
    offRules.length > 0 &&
    say.warn(
      `${describeRules(offRules)} No node prevents that.`,
      `To keep it on, set ${offRules.map(({ source }) => SOURCES[source].setting).join(', and ')}.`,
    );
  if (locks.some(({ mode }) => mode === 'block'))
    return problemsOrElse(
      [poweringOff],
      say.ok('The node is always-on, and keeps this PC from sleeping.'),
    );
  if (obstacle && sleepRules.length === 0) return problemsOrElse([poweringOff], say.ok(staysAwake));

  const idle = describeRules(sleepRules) || staysAwake;
  if (locks.length === 0) {
    const message = `${idle} No node here would hand over before a suspend, or prevent it.`;
    return [say.warn(message, remedyForNoLock(settings)), ...(poweringOff ? [poweringOff] : [])];
  }
  const isMeantToBlock = locks.some(({ why }) => why.includes(ALWAYS_ON_MARK));
  return problemsOrElse(
    [
      isMeantToBlock
        ? say.warn(
            `${idle} The node is always-on, but lacks the right to prevent a suspend. It only hands over.`,
            'Run "sudo lanstore service install", which gives the user lanstore that right. A node of another user needs a polkit rule for org.freedesktop.login1.inhibit-block-sleep.',
          )
        : sleepRules.length > 0 &&
          say.warn(
            `${idle} The node hands over first, but its shards are away until the PC wakes.`,
            KEEP_AWAKE,
          ),
      poweringOff,
      ...checkHandOver(settings),
    ],
    say.ok(`${idle} The node hands over before a suspend.`),
  );
}

/** Finds what would cut the hand-over short. */
function checkHandOver({ maxDelayMs, hasNetworkManager }: SleepSettings): (Finding | false)[] {
  return [
    maxDelayMs < LEAVING_MS &&
      say.warn(
        `logind waits only ${formatDuration(maxDelayMs)} before a suspend, and the node may need ${formatDuration(LEAVING_MS)} to hand over.`,
        'Set InhibitDelayMaxSec=5 in /etc/systemd/logind.conf.',
      ),
    hasNetworkManager &&
      !existsSync(NETWORK_HOOK) &&
      say.warn(
        'Before a suspend, NetworkManager may take the network down while the node is still handing over.',
        'Run "sudo lanstore service install", which makes NetworkManager wait.',
      ),
  ];
}

function remedyForNoLock({ hasPolkit }: SleepSettings): string {
  if (addons.logind() instanceof Error)
    return 'The addon for logind is not built. Install a C compiler, and then LanStore again.';
  if (!hasPolkit)
    return 'Install polkit (polkitd on Debian), without which logind gives locks only to root.';
  return 'Start the node. If it runs, "journalctl -u lanstore" has the cause, and "sudo lanstore service install" gives it the rights.';
}

function describeRules(rules: IdleRule[]): string {
  return rules
    .map(({ source, effect, afterMs }) => {
      const deed = effect === 'sleep' ? 'suspends this PC' : 'switches this PC off';
      return `${SOURCES[source].name} ${deed} when it has been idle for ${formatDuration(afterMs)}.`;
    })
    .join(' ');
}
