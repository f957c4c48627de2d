import { closeSync, openSync, writeSync } from 'node:fs';
import { join } from 'node:path';
import t from 'tap';
import { Cluster } from '../lab/cluster.js';
import { scratchFolder } from '../lab/files.js';
import { LANSTORE } from '../lab/process.js';

t.test('a file above 4 GiB', async (t) => {
  const cluster = await Cluster.start({ nodes: 1, serveFlags: ['--reserve', '0'] }, t);
  const source = join(scratchFolder(), 'sparse');
  const file = openSync(source, 'w');
  for (const position of [0, 2 ** 31 - 4, 2 ** 32 - 4, 2 ** 32 + 9_000_000])
    writeSync(file, `at ${position}`, position);
  closeSync(file);

  await cluster.ok('put', source, '/large');
  t.equal(
    await cluster.ok('cat', '/large', '--range', `${2 ** 32 - 4}-${2 ** 32 + 8}`),
    'at 4294967292',
  );
  t.match(
    await cluster.spawn(['sh', '-c', '"$@" cat /large | cmp - "$0"', source, ...LANSTORE]).result,
    { code: 0 },
  );
});
