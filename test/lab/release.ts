/** An earlier release, built from the git history, to run beside this checkout. */
import { execFileSync } from 'node:child_process';
import { symlinkSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { pathToFileURL } from 'node:url';
import { build } from 'esbuild';
import type { connect } from '../../src/index.js';
import type { LogStore } from '../../src/persist/log/log-store.js';
import { ROOT } from './bundle.js';
import { scratchFolder } from './files.js';
import { needs } from './needs.js';

/** Release 0.1.0. */
export const FIRST_RELEASE = '6a169684a1eaae0895b962a048e159e2bb297fd4';

/** What a test uses of one build. An earlier release has only part of what these types promise. */
export interface Build {
  command: string[];
  connect: typeof connect;
  LogStore: typeof LogStore;
}

/** Test options. A shallow clone or an unpacked tarball lacks the commit. */
export function needsRelease(commit: string): { skip?: string } {
  return needs('git', `commit ${commit}`);
}

/**
 * Bundles the release's command and library into a scratch folder, with this checkout's packages. It has no dashboard,
 * and none of the addons in native/, whose calls differ between releases: it runs on their fallbacks.
 */
export async function buildRelease(commit: string): Promise<Build> {
  const folder = scratchFolder();
  const archive = join(folder, 'source.tar');
  execFileSync('git', ['-C', ROOT, 'archive', '-o', archive, commit, 'src', 'package.json']);
  execFileSync('tar', ['-xf', archive, '-C', folder]);
  symlinkSync(join(ROOT, 'node_modules'), join(folder, 'node_modules'));

  // The bundles lie as deep as the modules do, so their relative paths hold.
  const command = join(folder, 'dist/cli/main.cjs');
  const library = join(folder, 'dist/library/index.js');
  const options = {
    bundle: true,
    platform: 'node',
    target: 'node20',
    packages: 'external',
  } as const;
  writeFileSync(
    join(folder, 'library.ts'),
    "export * from './src/index.js'; export { LogStore } from './src/persist/log-store.js';",
  );
  await Promise.all([
    build({
      ...options,
      entryPoints: [join(folder, 'src/cli/program.ts')],
      outfile: command,
      format: 'cjs',
      supported: { 'dynamic-import': false },
      // In parts, or bundle.ts would put this file's own URL in its place.
      define: { [['import', 'meta', 'url'].join('.')]: 'moduleUrl' },
      banner: { js: "'use strict'; const moduleUrl = require('url').pathToFileURL(__filename);" },
    }),
    build({
      ...options,
      entryPoints: [join(folder, 'library.ts')],
      outfile: library,
      format: 'esm',
    }),
  ]);
  return { ...(await import(pathToFileURL(library).href)), command: [process.execPath, command] };
}
