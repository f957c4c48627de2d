// The optional FUSE package hands over a file's access time in place of its modification time, and
// ignores a call that sets only one of them. That breaks `cp -a`, `rsync` and `tar`, so while it
// does, this builds a corrected copy.
import { spawnSync } from 'node:child_process';
import { cpSync, existsSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { createRequire } from 'node:module';
import { basename, dirname, join } from 'node:path';
import { fileURLToPath } from 'node:url';

const WRONG = '(l->atime, 5)';
const CORRECTIONS = [
  [WRONG, '(l->mtime, 5)'],
  ['fuse_operations ops = { };', 'fuse_operations ops = { .flag_utime_omit_ok = 1 };'],
  // src/gateway/fuse/mount.ts knows these two values.
  [
    'l->mtime = ',
    'l->mtime = tv[1].tv_nsec == UTIME_OMIT ? 1ULL << 51 : tv[1].tv_nsec == UTIME_NOW ? (1ULL << 51) + 1 : ',
  ],
];
const copy = fileURLToPath(new URL('../native/build/fuse', import.meta.url));

function packageFolder() {
  try {
    return dirname(createRequire(import.meta.url).resolve('@cocalc/fuse-native'));
  } catch {
    return undefined;
  }
}

const folder = packageFolder();
const source = folder && readFileSync(join(folder, 'fuse-native.c'), 'utf8');
if (source?.includes(WRONG) && !existsSync(join(copy, 'build/Release/fuse.node'))) {
  cpSync(folder, copy, {
    recursive: true,
    filter: (path) => !['build', 'test'].includes(basename(path)),
  });
  writeFileSync(
    join(copy, 'fuse-native.c'),
    CORRECTIONS.reduce((text, [wrong, right]) => text.replace(wrong, right), source),
  );
  const build = spawnSync('node-gyp', ['rebuild'], { cwd: copy, encoding: 'utf8' });
  if (build.status !== 0) {
    rmSync(copy, { recursive: true, force: true });
    console.error('FUSE was not built. All but "lanstore mount" works without it.');
  }
}
