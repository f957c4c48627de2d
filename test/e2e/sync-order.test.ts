/** A kill leaves the page cache alone, so only the system calls can show what a power cut would leave. */
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import t from 'tap';
import { Cluster } from '../lab/cluster.js';
import { needs } from '../lab/needs.js';
import { until } from '../lab/until.js';

t.test(
  'a shard is synced, named and its folder synced, and then the log',
  needs('root', 'strace'),
  async (t) => {
    const cluster = await Cluster.start({ nodes: 1 }, t);
    const trace = join(cluster.folder, 'trace');
    const calls = 'trace=fsync,fdatasync,rename,renameat,renameat2,pwrite64';
    const tracer = cluster.spawn([
      'strace',
      '-f',
      '-y',
      '-s',
      '0',
      '-e',
      calls,
      '-o',
      trace,
      '-p',
      String(cluster.nodes.get(1)?.child.pid),
    ]);
    await until('it is attached', () => /attached/.test(tracer.stderr));
    await cluster.launch(['put', '-', '/f'], { input: 'precious' }).succeeded();
    await tracer.stop('SIGTERM');

    const kinds = {
      'sync-shard': /fdatasync\(.*shards.*partial>/,
      'name-shard': /rename.*shards.*partial"/,
      'sync-folder': /fsync\(.*shards\/\w\w>/,
      'write-log': /pwrite64\(.*\/log\.db-wal>/,
      'sync-log': /sync\(.*\/log\.db-wal>/,
    };
    const steps = readFileSync(trace, 'utf8')
      .split('\n')
      .flatMap(
        (line) => Object.entries(kinds).find(([, pattern]) => pattern.test(line))?.[0] ?? [],
      );
    t.match(steps.join(' '), /sync-shard name-shard sync-folder( (write-log )+sync-log){2,}/);
  },
);
