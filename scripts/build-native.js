// Builds the addons in native/. They are optional, so a failure is reported and is no error.
import { spawnSync } from 'node:child_process';
import { readdirSync, statSync } from 'node:fs';
import { fileURLToPath } from 'node:url';

const folder = fileURLToPath(new URL('../native/', import.meta.url));
const changedAt = (file) => statSync(folder + file, { throwIfNoEntry: false })?.mtimeMs ?? 0;
const hasKerberos = spawnSync('krb5-config', ['--version']).status === 0;
const isCurrent = readdirSync(folder)
  .filter((file) => /\.(c|h|gyp)$/.test(file))
  .every(
    (file) => changedAt(file) < changedAt(`build/Release/${hasKerberos ? 'gss' : 'offload'}.node`),
  );

if (process.platform === 'linux' && !isCurrent) {
  const build = spawnSync('node-gyp', ['rebuild', `--with_gss=${hasKerberos}`], {
    cwd: folder,
    encoding: 'utf8',
  });
  if (build.status !== 0) {
    console.error(build.error?.message ?? build.stderr);
    console.error('The addons were not built. LanStore works without them, using more CPU.');
  }
}
await import('./mend-fuse.js');
