import { existsSync } from 'node:fs';
import { createRequire } from 'node:module';
import { basename, dirname, join, sep } from 'node:path';
import { LanStoreError, messageOf } from '../errors.js';
import { packagePath } from '../package-path.js';

/** Checks that this Node.js can run this installation. It runs first, and so uses nothing that an old Node.js lacks. */

const MIN_NODE_JS = 20;

/** The packages whose install scripts compile something, but for the optional ones: a rebuild fails as a whole if one of them does. */
const COMPILED = 'lanstore better-sqlite3 @ronomon/reed-solomon';

/** Throws with the cause and the remedy. */
export function checkInstallation(): void {
  const { node } = process.versions;
  if (parseInt(node) < MIN_NODE_JS)
    throw new LanStoreError(
      'incompatible',
      `LanStore needs Node.js ${MIN_NODE_JS} or later, and ${process.execPath} is ${node}. Install a newer one from nodejs.org, and then LanStore again. See ${packagePath('docs/install.md')}.`,
    );
  const load = createRequire(import.meta.url);
  check('better-sqlite3', () => {
    // It loads its addon with the first database.
    const Sqlite = load('better-sqlite3') as new (path: string) => { close(): void };
    new Sqlite(':memory:').close();
  });
  for (const name of ['@ronomon/reed-solomon', 'sodium-native', '@napi-rs/blake-hash'])
    check(name, () => load(name));
}

function check(name: string, load: () => unknown): void {
  try {
    load();
  } catch (error) {
    throw new LanStoreError('incompatible', explain(name, messageOf(error)), { cause: error });
  }
}

function explain(name: string, failure: string): string {
  if (!COMPILED.includes(name) || failure.includes(`Cannot find module '${name}'`))
    return `The package ${name} is missing, or does not fit this machine. Install LanStore again, without --omit=optional. See ${packagePath('docs/install.md')}.`;
  const cause = /NODE_MODULE_VERSION|did not self-register|undefined symbol/.test(failure)
    ? `was compiled for another Node.js than this one, ${process.versions.node}`
    : /Could not locate the bindings|Cannot find module/.test(failure)
      ? 'has not been compiled: npm 12 runs no install script that you have not allowed'
      : `cannot be loaded (${failure.replace(/\n.*/s, '')})`;
  return `The addon of ${name} ${cause}. With python3, make and g++ installed, run this as the user who installed LanStore: ${rebuildCommand()}`;
}

/** The names limit which scripts run. An npm that blocks none ignores the flag. */
function rebuildCommand(): string {
  const own = dirname(packagePath('package.json'));
  const at = own.indexOf(`${sep}node_modules${sep}`);
  if (at < 0) return `npm ci --prefix ${quoted(own)}`;
  const project = own.slice(0, at);
  const place = existsSync(join(project, 'package.json'))
    ? `--prefix ${quoted(project)}`
    : `--global --prefix ${quoted(basename(project) === 'lib' ? dirname(project) : project)}`;
  return `npm rebuild ${place} --dangerously-allow-all-scripts ${COMPILED}`;
}

function quoted(path: string): string {
  if (/^[\w./-]+$/.test(path)) return path;
  return process.platform === 'win32' ? `"${path}"` : `'${path.replace(/'/g, `'\\''`)}'`;
}
