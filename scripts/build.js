// Compiles src/ into dist/, bundles the command and builds the addon.
import { buildSync } from 'esbuild';
import { spawnSync } from 'node:child_process';
import { chmodSync, rmSync } from 'node:fs';
import { createRequire } from 'node:module';
import './build-native.js';
import './build-web.js';

const compiler = createRequire(import.meta.url).resolve('typescript/bin/tsc');
const { status } = spawnSync(process.execPath, [compiler], { stdio: 'inherit' });
if (status !== 0) process.exit(status ?? 1);

// Loading a hundred small modules takes a third of the command's start.
// The bundle lies as deep as the modules do, so their relative paths to the addons hold.
rmSync('dist/cli', { recursive: true });
buildSync({
  entryPoints: ['src/cli/main.ts'],
  outdir: 'dist/cli',
  bundle: true,
  splitting: true,
  format: 'esm',
  platform: 'node',
  target: 'node20',
  packages: 'external',
});
chmodSync('dist/cli/main.js', 0o755);
