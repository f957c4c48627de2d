/**
 * Checks that the hardened unit can reach the paths that it is given. A refusal at installation
 * saves a search through the systemd journal later.
 */
import { readdirSync, realpathSync, statSync } from 'node:fs';
import { dirname, join, relative } from 'node:path';
import { LanStoreError } from '../../base/errors.js';
import { packagePath } from '../../base/package-path.js';
import { listed } from '../../base/text.js';
import type { TargetSystem, UnixAccount } from './target-system.js';

const HOMES = /^\/(home|root|run\/user)(?=\/|$)/;
const TEMPORARY = /^\/(tmp|var\/tmp|run|dev\/shm)(?=\/|$)/;
const READ = 0o4;
const ENTER = 0o1;
const NODE_ENTRIES =
  /^((node|network)\.json|(log|catalog)\.db(\.(outgoing|incoming|fencing|next|damaged(-\d+)?|(epoch|diverged|merged)-\d+))?|gateway\.(crt|key)|ballast|probe|invite|shards)(-wal|-shm|-journal)?(-sums)?((\.[\d-]+)?\.partial(-wal)?)?$/;
/** A data folder that is a partition of its own has this entry. */
const LOST_AND_FOUND = 'lost+found';

/** Resolves the links of a path, as far as it exists and they stay within the target system. */
function realPathOf(system: TargetSystem, path: string): string {
  if (!system.has(path))
    return join(realPathOf(system, dirname(path)), relative(dirname(path), path));
  const inside = relative(realpathSync(system.root), realpathSync(system.hostPath(path)));
  return inside.startsWith('..') ? path : join('/', inside);
}

/**
 * The topmost part of a path whose mode denies access to `account`, or without one, to other users.
 */
function firstInaccessible(
  system: TargetSystem,
  path: string,
  need: number,
  account?: UnixAccount,
): string | undefined {
  if (path === '/') return undefined;
  const stats = statSync(system.hostPath(path), { throwIfNoEntry: false });
  const shift = stats?.uid === account?.uid ? 6 : stats?.gid === account?.gid ? 3 : 0;
  const isClosed = stats && ((stats.mode >> shift) & need) !== need;
  return firstInaccessible(system, dirname(path), ENTER, account) ?? (isClosed ? path : undefined);
}

/** Why the service cannot read a file. Undefined if it can. */
export function whyUnreadable(
  system: TargetSystem,
  path: string,
  account?: UnixAccount,
): string | undefined {
  const real = realPathOf(system, path);
  const [hidden] = [path, real].flatMap(
    (one) => HOMES.exec(one)?.[0] ?? TEMPORARY.exec(one)?.[0] ?? [],
  );
  if (hidden !== undefined) return `the service does not see ${hidden}`;
  if (!system.has(path)) return `there is no ${system.hostPath(path)}`;
  const closed = firstInaccessible(system, real, READ, account);
  return closed && `${closed} is closed to the user lanstore`;
}

/** The command line that runs this installation of LanStore. */
export function ownCommand(): string[] {
  return [process.execPath, packagePath('dist/cli/main.js')];
}

export function checkCommand(system: TargetSystem, command: string[]): void {
  for (const path of command) {
    const obstacle = whyUnreadable(system, path);
    if (obstacle === undefined) continue;
    throw new LanStoreError(
      'invalid-argument',
      `The service could not run ${path}: ${obstacle}. Install Node.js for all users, in /usr/local from nodejs.org and not with nvm, and LanStore from its tarball with "sudo npm install --global", as docs/install.md shows. Then run that lanstore, or name it with --command.`,
    );
  }
}

/** Returns the folder with its links followed, as the unit must name it. */
export function checkDataFolder(system: TargetSystem, path: string): string {
  const real = realPathOf(system, path);
  const refuse = (why: string): never => {
    throw new LanStoreError(
      'invalid-argument',
      `${path} cannot be the service's data folder: ${why}. Choose another with --data, such as /var/lib/lanstore.`,
    );
  };
  checkInside(system, path);
  if (TEMPORARY.test(real)) refuse('it may be emptied at a reboot');
  if (/[:"'\\\p{Cc}]/u.test(real))
    refuse('its path has a colon, a quote, a backslash or a control character');
  // The unit hides the real home folders behind open ones of its own, so their modes do not matter.
  const closed = HOMES.test(real) ? undefined : firstInaccessible(system, dirname(real), ENTER);
  if (closed !== undefined) refuse(`${closed} is closed to the user lanstore`);
  // Everything in the folder will be given to the service's user, so it must hold nothing else.
  const { others } = entriesOf(system, real);
  if (others.length > 0) refuse(`it holds other files than a node's: ${listed(others, 3)}`);
  return real;
}

/**
 * Refuses a path that leaves the target system. An absolute link in a mounted system would lead to
 * this machine's own files.
 */
export function checkInside(system: TargetSystem, path: string): void {
  if (!system.has(path)) return checkInside(system, dirname(path));
  if (!relative(realpathSync(system.root), realpathSync(system.hostPath(path))).startsWith('..'))
    return;
  throw new LanStoreError(
    'invalid-argument',
    `${system.hostPath(path)} is a link that leads out of ${system.root}. Make it a relative link.`,
  );
}

/** Sorts the entries of a data folder into those that a node makes, and the others. */
export function entriesOf(system: TargetSystem, data: string): { own: string[]; others: string[] } {
  const names = system.has(data) ? readdirSync(system.hostPath(data)) : [];
  return {
    own: names.filter((name) => NODE_ENTRIES.test(name)),
    others: names.filter((name) => !NODE_ENTRIES.test(name) && name !== LOST_AND_FOUND),
  };
}
