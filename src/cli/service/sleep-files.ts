/** The files of other programs that the node needs in order to hand over before a suspend, or to prevent one. */
import { NETWORK_HOOK } from '../../node/host/system-bus.js';
import type { TargetSystem } from './target-system.js';
import { readShipped } from './unit-file.js';

interface SleepFile {
  shipped: string;
  path: string;
  /** The file is installed only on a system that has this folder. */
  onlyWith?: string;
  mode?: number;
}

/** The right is given to every node, so that `always-on` in the config file needs only a restart. */
const SLEEP_FILES: SleepFile[] = [
  { shipped: 'lanstore.rules', path: '/etc/polkit-1/rules.d/60-lanstore.rules' },
  {
    shipped: 'lanstore.pkla',
    path: '/etc/polkit-1/localauthority/50-local.d/lanstore.pkla',
    onlyWith: '/etc/polkit-1/localauthority',
  },
  {
    shipped: 'lanstore.pre-down',
    path: NETWORK_HOOK,
    onlyWith: '/etc/NetworkManager',
    mode: 0o755,
  },
];

export async function installSleepFiles(system: TargetSystem): Promise<void> {
  for (const { shipped, path, onlyWith = '/', mode } of SLEEP_FILES)
    if (system.has(onlyWith)) await system.write(path, await readShipped(shipped), { mode });
}

export async function removeSleepFiles(system: TargetSystem): Promise<void> {
  for (const { path } of SLEEP_FILES) await system.remove(path);
}
