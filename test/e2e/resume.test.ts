import * as fs from 'node:fs';
import { join } from 'node:path';
import t from 'tap';
import { MIB } from '../../src/base/limits.js';
import { scratchFolder, writeTree } from '../lab/files.js';
import { until } from '../lab/until.js';
import { SeededRandom } from '../sim/random.js';
import { ON_LAN, startLab } from './scene.js';

t.test('transfers that are killed go on where they stopped', ON_LAN, async (t) => {
  const { lan, cluster } = await startLab(t, { nodes: 1 }, { rate: '200mbit' });
  const content = new SeededRandom(1).bytes(200 * MIB);
  const source = join(writeTree({ big: content }), 'big');
  const out = scratchFolder();
  const moved = () => Object.values(lan.traffic(cluster.clientHost)).reduce((a, b) => a + b);
  const killAfter = async (bytes: number, ...args: string[]) => {
    const before = moved();
    const running = cluster.launch(args);
    await until('it is under way', () => moved() > before + bytes || !running.isRunning, 10);
    t.equal((await running.stop()).code, 'SIGKILL');
  };
  const cost = async (...args: string[]) => {
    const before = moved();
    await cluster.ok(...args);
    return Math.round((moved() - before) / MIB);
  };
  const isRight = () =>
    content.equals(fs.readFileSync(join(out, 'big'))) && fs.readdirSync(out).length === 1;

  await killAfter(160 * MIB, 'put', source, '/big');
  const sent = await cost('put', source, '/big');
  t.ok(sent < 160, `${sent} MiB sent again`);

  await killAfter(130 * MIB, 'get', '/big', out);
  t.notOk(fs.existsSync(join(out, 'big')));
  const fetched = await cost('get', '/big', out);
  t.ok(fetched < 140 && isRight(), `${fetched} MiB fetched again`);
  t.equal(await cost('get', '/big', out), 0, 'a file that is right is left alone');

  fs.renameSync(join(out, 'big'), source);
  await killAfter(40 * MIB, 'get', '/big', out);
  const partial = join(out, fs.readdirSync(out)[0]);
  fs.writeFileSync(partial, Buffer.from(content.subarray(0, 195 * MIB)).fill(7, 0, 99));
  await cluster.ok('get', '/big', out);
  t.ok(isRight(), 'a partial file that has rotted is fetched anew');
});
