import { deepStrictEqual } from 'node:assert';
import * as fs from 'node:fs';
import { join } from 'node:path';
import { hashFileNow } from '../src/client/files/local/source-file.js';
import { Cluster } from '../test/lab/cluster.js';
import { Lan } from '../test/lab/lan.js';
import { LANSTORE } from '../test/lab/process.js';
import { SeededRandom } from '../test/sim/random.js';
import { median, timed, verdict } from './measure.js';
import { writeWorkload } from './workloads.js';

/** Counts what edits, duplicates and repeats cost, and times old versions. docs/performance.md has the method. */

const NODES = 10;
const MAX_EDIT_BYTES = 2e6;

export async function measureVersions(folder: string): Promise<string[]> {
  const lan = new Lan({ hosts: NODES + 1, rate: '1gbit', isTuned: true });
  const cluster = new Cluster({ nodes: NODES, code: '7+3', site: lan });
  const random = new SeededRandom('versions');
  const big = join(folder, 'big');
  const tree = join(folder, 'unchanged');
  const wireBytes = () => Object.values(lan.traffic(cluster.clientHost)).reduce((a, b) => a + b);
  const diskBytes = () =>
    cluster.numbers
      .flatMap((number) => cluster.shardsOf(number))
      .reduce((sum, path) => sum + fs.statSync(path).size, 0);
  const run = (...args: string[]) =>
    timed(lan.command(cluster.clientHost, [...LANSTORE, ...args]), {
      env: { LANSTORE_HOME: cluster.home },
    });
  const lines: string[] = [];
  async function cost(
    what: string,
    maxBytes: number | undefined,
    ...args: string[]
  ): Promise<void> {
    const before = [wireBytes(), diskBytes()];
    const { seconds } = await run(...args);
    const wire = wireBytes() - before[0];
    const disk = diskBytes() - before[1];
    const target = maxBytes
      ? ` (target ${maxBytes / 1e6}: ${verdict(Math.max(wire, disk) < maxBytes)})`
      : '';
    lines.push(
      `${what}: ${seconds.toFixed(2)} s, ${(wire / 1e6).toFixed(2)} MB on the client's link, ${(disk / 1e6).toFixed(2)} MB of shards${target}`,
    );
  }

  try {
    await cluster.found();
    await cluster.fill();
    const content = random.bytes(1e9);
    fs.writeFileSync(big, content);
    await cost('put of 1 GB', undefined, 'put', big, '/big');
    fs.writeFileSync(big, content.fill(1, 5e8, 5e8 + 1000));
    await cost('with 1 KB overwritten', MAX_EDIT_BYTES, 'put', big, '/big');
    fs.writeFileSync(
      big,
      Buffer.concat([content.subarray(0, 1e6), random.bytes(1000), content.subarray(1e6)]),
    );
    await cost('with 1 KB inserted', MAX_EDIT_BYTES, 'put', big, '/big');
    await cost('under another name', undefined, 'put', big, '/duplicate');
    await cluster.ok('get', '/duplicate', `${big}.copy`);
    deepStrictEqual(hashFileNow(`${big}.copy`), hashFileNow(big));
    writeWorkload('tree', tree, 99);
    await cluster.ok('put', '-r', tree, '/tree');
    await cost('put -r of an unchanged tree', undefined, 'put', '-r', `${tree}/.`, '/tree');

    await cluster
      .spawn([
        process.execPath,
        '--import=tsx',
        new URL('many-versions.ts', import.meta.url).pathname,
      ])
      .succeeded();
    const times = new Map([1, 1000].map((version) => [version, [] as number[]]));
    for (let round = 0; round < 9; round++)
      for (const [version, all] of times)
        all.push(
          (await run('cat', '/many', '--version', String(version), '--range', '0-65535')).seconds,
        );
    const [first, last] = [...times.values()].map(median);
    lines.push(
      `the first 64 KiB of version 1: ${first.toFixed(3)} s; of version 1,000: ${last.toFixed(3)} s, ${(last / first).toFixed(2)} times as long`,
    );

    for (const key of ['trash.keep', 'gc.grace']) await cluster.ok('config', 'set', key, '0s');
    await cluster.ok('rm', '-r', '/big', '/duplicate', '/tree', '/many');
    await cost('gc --wait with all removed', undefined, 'gc', '--wait');
    return [...lines, `Left on the disks: ${diskBytes()} bytes of shards`];
  } finally {
    await cluster.close();
  }
}
