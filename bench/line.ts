/** One large file on ports of 100 Mbit/s: beside TCP's own rate, with loss, and sharing a port with TCP. */
import { join } from 'node:path';
import { Process } from '../test/lab/process.js';
import { until } from '../test/lab/until.js';
import { atLeast, medians } from './measure.js';
import { Testbed } from './testbed.js';
import { writeLargeFile } from './workloads.js';

const LARGE_BYTES = 400e6;
const LOSSY_BYTES = 100e6;
const SHARED_BYTES = 50e6;
const WAYS = ['put', 'get'] as const;
type Way = (typeof WAYS)[number];

/** Between the client and the host after it. The first second, in which TCP starts, does not count. */
async function withTcpFlow<T>(
  { lan, cluster }: Testbed,
  way: Way,
  seconds: number,
  work: (flow: Process) => Promise<T>,
): Promise<T> {
  const host = cluster.clientHost + 1;
  const server = new Process(
    lan.command(host, ['iperf3', '--server', '--one-off', '--forceflush']),
  );
  await until('iperf3 listens', () => server.stdout.includes('listening'));
  const flow = cluster.spawn([
    'iperf3',
    '--client',
    `10.77.0.${host}`,
    '--json',
    '--congestion',
    'cubic',
    '--omit',
    '1',
    '--time',
    String(seconds),
    ...(way === 'get' ? ['--reverse'] : []),
  ]);
  try {
    await until('TCP is under way', () => /omitted/.test(server.stdout));
    return await work(flow);
  } finally {
    await Promise.all([flow.stop(), server.stop()]);
  }
}

export function measureLine(runs: number): Promise<string[]> {
  return Testbed.use({ rate: '100mbit', moreHosts: 1 }, async (testbed) => {
    const found = await medians('line', runs, async (run) => {
      const source = writeLargeFile(join(testbed.folder, 'source'), LARGE_BYTES, `line ${run}`);
      const tcp = await withTcpFlow(
        testbed,
        'put',
        3,
        async (flow) =>
          JSON.parse((await flow.succeeded()).stdout).end.sum_received.bits_per_second / 1e6,
      );
      const rateOf = async (way: Way) =>
        (8 * LARGE_BYTES) / 1e6 / (await testbed[way](source, `/line-${run}`)).seconds;
      return { tcp, put: await rateOf('put'), get: await rateOf('get') };
    });
    return WAYS.map(
      (way) =>
        `100 Mbit/s, ${way}: ${found[way].toFixed(1)} Mbit/s, and iperf3 ${found.tcp.toFixed(1)}: ${atLeast(found[way] / found.tcp, 0.88)}`,
    );
  });
}

export function measureSharing(runs: number): Promise<string[]> {
  return Testbed.use({ rate: '100mbit', moreHosts: 1 }, async (testbed) => {
    const { lan, cluster } = testbed;
    const found = await medians('sharing', runs, async (run) => {
      const source = writeLargeFile(join(testbed.folder, 'source'), SHARED_BYTES, `sharing ${run}`);
      const shareOf = (way: Way) =>
        withTcpFlow(testbed, way, 300, async () => {
          const [own, other] =
            way === 'put'
              ? (['sentBytes', 'receivedBytes'] as const)
              : (['receivedBytes', 'sentBytes'] as const);
          const count = () => [
            lan.traffic(cluster.clientHost)[own],
            lan.traffic(cluster.clientHost + 1)[other],
          ];
          const counted = async (args: string[]) => {
            const before = count();
            await testbed.time(args);
            const [all, tcp] = count().map((bytes, at) => bytes - before[at]);
            return 1 - tcp / all;
          };
          return way === 'put'
            ? counted(['put', '-r', source, `/sharing-${run}`])
            : testbed.fetched(source, (target) =>
                counted(['get', '-r', `/sharing-${run}/.`, target]),
              );
        });
      return { put: await shareOf('put'), get: await shareOf('get') };
    });
    return WAYS.map(
      (way) =>
        `Beside one TCP flow, ${way}: our share of the port is ${atLeast(found[way], 0.3)}, and TCP's ${atLeast(1 - found[way], 0.3)}`,
    );
  });
}

export function measureLoss(runs: number): Promise<string[]> {
  return Testbed.use({ rate: '100mbit', env: { LANSTORE_OFFLOAD: '0' } }, async (testbed) => {
    const trip = async (name: string) => {
      const source = writeLargeFile(join(testbed.folder, 'source'), LOSSY_BYTES, name);
      return [
        (await testbed.put(source, `/${name}`)).seconds,
        (await testbed.get(source, `/${name}`)).seconds,
      ];
    };
    const found = await medians('loss', runs, async (run) => {
      const [put, get] = await trip(`clean-${run}`);
      testbed.lan.losePercent(1);
      const [putLossy, getLossy] = await trip(`lossy-${run}`);
      testbed.lan.heal();
      return { put, get, putLossy, getLossy };
    });
    return WAYS.map(
      (way) =>
        `1% loss, offload off, ${way}: ${found[`${way}Lossy`].toFixed(2)} s against ${found[way].toFixed(2)} s: ${atLeast(found[way] / found[`${way}Lossy`], 0.85)}`,
    );
  });
}
