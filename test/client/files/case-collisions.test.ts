import fs from 'node:fs';
import { syncBuiltinESMExports } from 'node:module';
import { basename, dirname } from 'node:path';
import t from 'tap';

import { NameGuard } from '../../../src/client/files/local/target-tree.js';
import { scratchFolder } from '../../lab/files.js';

t.test('names that differ in case are both written to a disk that tells them apart', async (t) => {
  const guard = new NameGuard();
  const folder = scratchFolder();
  fs.writeFileSync(`${folder}/a`, '');
  const ignoresCase = fs.existsSync(`${folder}/A`);
  guard.check(folder, 'Readme');
  (ignoresCase ? t.throws : t.doesNotThrow)(() => guard.check(folder, 'README'));
  t.same(fs.readdirSync(folder), ['a']);
});

// A real disk that ignores case needs a kernel option that test machines often lack.
t.test('and the second is refused on a disk that would merge them', async (t) => {
  const existsSync = (path: string) =>
    fs
      .readdirSync(dirname(path))
      .some((name) => name.toLowerCase() === basename(path).toLowerCase());
  t.capture(fs, 'existsSync', existsSync);
  syncBuiltinESMExports();
  t.teardown(syncBuiltinESMExports);
  const guard = new NameGuard();
  const folder = scratchFolder();
  guard.check(folder, 'Readme');
  t.throws(() => guard.check(folder, 'README'), {
    code: 'exists',
    message: /collides with "Readme"/,
  });
  t.doesNotThrow(() => guard.check(scratchFolder(), 'README'));
});
