/**
 * The only module that loads native code. Each addon is loaded when it is first asked for, and kept.
 *
 * A required addon that cannot be loaded throws `incompatible`, with the cause and the remedy. That says nothing
 * about any data or any node, so ask for the addon before the `try` that judges them, and before changing a file.
 * Whatever runs for long, such as a node or a session, loads its addons as it starts.
 *
 * An optional addon returns the error instead, and its caller falls back or explains what is missing.
 * The module that uses an addon declares its type.
 */
import { existsSync } from 'node:fs';
import { createRequire } from 'node:module';
import { basename, dirname, join, sep } from 'node:path';
import type Sqlite from 'better-sqlite3';
import { LanStoreError, messageOf, toError } from '../errors.js';
import { packagePath } from '../package-path.js';
import { shellWord } from '../text.js';

/**
 * The packages whose install scripts compile something. The optional ones are left out, since a rebuild fails as a
 * whole if one of them does.
 */
const COMPILED = 'lanstore better-sqlite3 @ronomon/reed-solomon';

const load = createRequire(import.meta.url);

// This package loads its addon only with the first database.
const sqlite: () => typeof Sqlite = required('better-sqlite3', (Class) =>
  new Class(':memory:').close(),
);

export const addons = {
  sqlite,
  blake3: required('@napi-rs/blake-hash'),
  sodium: required('sodium-native'),
  /** This package is JavaScript, but it loads sodium. */
  noise: required('noise-handshake'),
  reedSolomon: required('@ronomon/reed-solomon'),

  cauchy: optional(() => load(builtPath('cauchy'))),
  gss: optional(() => load(builtPath('gss'))),
  logind: optional(() => load(builtPath('logind'))),
  memory: optional(() => load(builtPath('memory'))),
  notify: optional(() => load(builtPath('notify'))),
  offload: optional(() => load(builtPath('offload'))),
  /** An extension of SQLite. Loading it into one connection registers it for the whole process. */
  pageChecksums: optional(() =>
    new (sqlite())(':memory:')
      .loadExtension(builtPath('page_checksums'))
      .prepare('SELECT page_checksums(?)')
      .pluck(),
  ),
  kerberos: optional(() => load('kerberos')),
  /** A copy of the package `@cocalc/fuse-native`: scripts/mend-fuse.js says why. */
  fuse: optional(() => load(packagePath('native/build/fuse'))),
};

/** Loads the required addons now, or throws. Only a client that keeps nothing on disk can do without SQLite. */
export function loadRequiredAddons(withSqlite = true): void {
  if (withSqlite) sqlite();
  for (const name of ['reedSolomon', 'sodium', 'noise', 'blake3'] as const) addons[name]();
}

function required<T>(name: string, check?: (addon: T) => unknown): () => T {
  let loaded: T | undefined;
  const loadNow = (): T => {
    try {
      const addon = load(name) as T;
      check?.(addon);
      return addon;
    } catch (cause) {
      throw new LanStoreError('incompatible', explain(name, messageOf(cause)), { cause });
    }
  };
  return () => (loaded ??= loadNow());
}

function optional(loadNow: () => unknown): () => unknown {
  let outcome: unknown;
  return () => {
    try {
      return (outcome ??= loadNow());
    } catch (error) {
      // The failure of a required addon below this one must not pass for this one's absence.
      if (error instanceof LanStoreError) throw error;
      return (outcome = toError(error));
    }
  };
}

/** Where node-gyp puts the addon that it builds from native/. */
function builtPath(name: string): string {
  return packagePath(`native/build/Release/${name}.node`);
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

/** The package names limit which install scripts run. An npm that blocks no scripts ignores the flag. */
function rebuildCommand(): string {
  const own = dirname(packagePath('package.json'));
  const at = own.indexOf(`${sep}node_modules${sep}`);
  // The shell of Windows knows only double quotes.
  const quoted = process.platform === 'win32' ? (path: string): string => `"${path}"` : shellWord;
  if (at < 0) return `npm ci --prefix ${quoted(own)}`;
  const project = own.slice(0, at);
  const place = existsSync(join(project, 'package.json'))
    ? `--prefix ${quoted(project)}`
    : `--global --prefix ${quoted(basename(project) === 'lib' ? dirname(project) : project)}`;
  return `npm rebuild ${place} --dangerously-allow-all-scripts ${COMPILED}`;
}
