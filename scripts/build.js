// Compiles src/ into dist/, bundles the command and builds the addon.
import { build } from 'esbuild';
import { spawnSync } from 'node:child_process';
import { chmodSync, readFileSync, rmSync } from 'node:fs';
import { createRequire, isBuiltin } from 'node:module';
import './build-native.js';
import './build-web.js';

const compiler = createRequire(import.meta.url).resolve('typescript/bin/tsc');
const { status } = spawnSync(process.execPath, [compiler], { stdio: 'inherit' });
if (status !== 0) process.exit(status ?? 1);

function isCommonJs(path) {
  if (isBuiltin(path)) return true;
  const [name] = /^(@[^/]+\/)?[^/]+/.exec(path);
  return JSON.parse(readFileSync(`node_modules/${name}/package.json`, 'utf8')).type !== 'module';
}

// To import such a module, Node scans its source or loads all its lazy parts: a sixth of the start.
const requireWherePossible = {
  name: 'require',
  setup(bundler) {
    bundler.onResolve({ filter: /^[^./]/ }, ({ path, kind }) =>
      kind === 'import-statement' && isCommonJs(path) ? { path, namespace: 'require' } : undefined,
    );
    bundler.onLoad({ filter: /./, namespace: 'require' }, ({ path }) => ({
      contents: `module.exports = __load(${JSON.stringify(path)});`,
    }));
  },
};

// Loading a hundred small modules takes a third of the command's start.
// The bundle lies as deep as the modules do, so their relative paths to the addons hold.
rmSync('dist/cli', { recursive: true });
await build({
  entryPoints: ['src/cli/main.ts'],
  outdir: 'dist/cli',
  bundle: true,
  splitting: true,
  format: 'esm',
  platform: 'node',
  target: 'node20',
  packages: 'external',
  plugins: [requireWherePossible],
  banner: {
    js: "import { createRequire as __loader } from 'node:module'; const __load = __loader(import.meta.url);",
  },
});
chmodSync('dist/cli/main.js', 0o755);
