// Builds the UDP offload addon. It is optional, so a failure is reported and is no error.
import { spawnSync } from 'node:child_process';
import { statSync } from 'node:fs';
import { fileURLToPath } from 'node:url';

const folder = fileURLToPath(new URL('../native/', import.meta.url));
const changedAt = (file) => statSync(folder + file, { throwIfNoEntry: false })?.mtimeMs ?? 0;
const isCurrent =
  changedAt('build/Release/offload.node') >
  Math.max(changedAt('offload.c'), changedAt('binding.gyp'));

if (process.platform === 'linux' && !isCurrent) {
  const build = spawnSync('node-gyp', ['rebuild'], { cwd: folder, encoding: 'utf8' });
  if (build.status !== 0) {
    console.error(build.error?.message ?? build.stderr);
    console.error(
      'The UDP offload addon was not built. LanStore works without it, using more CPU.',
    );
  }
}
