/** Real processes under seeded abuse, for a bounded number of rounds. */
import { join } from 'node:path';
import t from 'tap';
import { KIB, MIB } from '../../src/base/limits.js';
import { fingerprint, scratchFolder, writeTree } from '../lab/files.js';
import { until } from '../lab/until.js';
import { SeededRandom } from '../sim/random.js';
import { ON_LAN, startLab } from './scene.js';

const CLEAR_FAILURE = /^lanstore: (?!warning|Unexpected|Broken)/m;

t.test('clients at work while nodes are killed, stopped and cut off', ON_LAN, async (t) => {
  const { lan, cluster } = await startLab(t, { nodes: 7, code: '3+2' }, { rate: '200mbit' });
  const random = new SeededRandom(process.env.SEED ?? 1);
  await cluster.ok('config', 'set', 'repair.after', '2s');
  await cluster.ok('config', 'set', 'gc.grace', '0s');
  const source = scratchFolder();
  const acknowledged: string[] = [];
  const wrong: string[] = [];
  const contents = new Map<string, Buffer>();
  let isOver = false;
  let attempts = 0;

  async function work(host: number, random: SeededRandom): Promise<void> {
    for (let round = 0; round < 300 && !isOver; round++) {
      const name = `${host}-${round}`;
      const input = random.bytes(random.pick([KIB, 300 * KIB, 3 * MIB, 10 * MIB]));
      contents.set(name, input);
      const put = await cluster.launch(['put', '-', `/chaos/${name}`], { host, input }).result;
      if (put.code === 0) acknowledged.push(name);
      if (put.code === 0) writeTree({ [name]: input }, source);
      const earlier = acknowledged.length > 0 ? random.pick(acknowledged) : name;
      const cat = await cluster.launch(['cat', `/chaos/${earlier}`], { host }).result;
      if (
        !cat.bytes.equals(
          contents.get(earlier)!.subarray(0, cat.code === 0 ? undefined : cat.bytes.length),
        )
      )
        wrong.push(`${earlier} came back changed`);
      for (const { code, stderr } of [put, cat])
        if (code !== 0 && !CLEAR_FAILURE.test(stderr)) wrong.push(stderr);
      attempts++;
    }
  }
  const clients = [0, 1].map((at) => work(cluster.clientHost + at, random.fork(`client ${at}`)));

  const ports = (numbers: number[]) => `{ ${numbers.map((number) => `p${number}`).join()} }`;
  const signal = (numbers: number[], name: NodeJS.Signals) =>
    numbers.forEach((number) => cluster.nodes.get(number)?.child.kill(name));
  const faults: Record<string, (victims: number[]) => unknown> = {
    kill: (victims) => cluster.kill(...victims),
    stop: (victims) => signal(victims, 'SIGSTOP'),
    shutDown: (victims) =>
      Promise.all(victims.map((number) => cluster.nodes.get(number)?.stop('SIGTERM'))),
    partition: (victims) =>
      [
        `iifname ${ports(victims)} oifname != ${ports(victims)}`,
        `oifname ${ports(victims)} iifname != ${ports(victims)}`,
      ].forEach((match) => lan.drop(match)),
    deafness: (victims) => lan.drop(`oifname ${ports(victims)}`),
    loss: () => lan.losePercent(10),
    blackout: () => cluster.kill(...cluster.numbers),
  };
  for (const [name, inflict] of random.sample(Object.entries(faults), 7)) {
    await cluster.untilUp();
    const [leader] = await cluster.mostImportant(1);
    const victims = [leader, random.pick(cluster.numbers.filter((number) => number !== leader))];
    await inflict(victims);
    const storedBefore = acknowledged.length;
    const attemptsBefore = attempts;
    await until(`writes go on despite ${name}`, () =>
      name === 'blackout' ? attempts > attemptsBefore : acknowledged.length >= storedBefore + 5,
    );
    lan.heal();
    signal(victims, 'SIGCONT');
    for (const number of cluster.numbers)
      if (!cluster.nodes.get(number)?.isRunning) {
        t.ok(
          ['kill', 'shutDown', 'blackout'].includes(name),
          `pc-${number} stopped only because of ${name}`,
        );
        cluster.serve(number);
      }
  }
  isOver = true;
  await Promise.all(clients);
  t.same(wrong, []);

  await cluster.untilStatus(
    'all has healed',
    ({ health, tolerates, repair, nodes }) =>
      health === 'healthy' &&
      tolerates === 2 &&
      repair.packsLeft === 0 &&
      nodes.every(({ state }) => state === 'up'),
  );
  t.match(JSON.parse(await cluster.ok('scrub', '--wait', '--json')), { badShards: 0 });
  await cluster.kill(...(await cluster.mostImportant(2)));
  const target = join(scratchFolder(), 'copy');
  await cluster.ok('get', '-r', '/chaos', target);
  const fetched = fingerprint(target);
  t.same(
    fingerprint(source).filter((line) => !fetched.includes(line)),
    [],
    `all ${acknowledged.length} acknowledged files are whole`,
  );
  t.notMatch(cluster.logs(), /"level":"error"/);
});
