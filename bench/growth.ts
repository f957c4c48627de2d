/** The same work at ten times the size. Each is run once, beside the usual size on the same cluster. */
import { join } from 'node:path';
import { until } from '../test/lab/until.js';
import { atMost, megabytesOf } from './measure.js';
import { type OurTiming, Testbed } from './testbed.js';
import { WORKLOADS, writeLargeFile, writeWorkload } from './workloads.js';

const MAX_SLOWING = 1.3;
const CATALOG_FILES = 1_000_000;

type Trip = Record<'put' | 'get', OurTiming>;

async function trip(testbed: Testbed, source: string, remote: string): Promise<Trip> {
  return { put: await testbed.put(source, remote), get: await testbed.get(source, remote) };
}

function compared(what: string, usual: Trip, grown: Trip, times: number): string[] {
  return (['put', 'get'] as const).map((way) => {
    const { seconds, peakMegabytes } = grown[way];
    return `${what}, ${way}: ${seconds.toFixed(1)} s, and the usual ${usual[way].seconds.toFixed(1)} s. Slowing ${atMost(seconds / times / usual[way].seconds, MAX_SLOWING)}, client MB ${atMost(peakMegabytes, 300)}`;
  });
}

function nodePeak({ cluster }: Testbed): string {
  return `  The largest node's peak, MB: ${atMost(Math.max(...[...cluster.nodes.values()].map((node) => megabytesOf(node, 'VmHWM'))), 200)}`;
}

/** From the start of its process until the leader has its report. */
async function restart({ cluster }: Testbed): Promise<string> {
  const [leader, voter] = await cluster.mostImportant(2);
  const count = (state: string) =>
    (cluster.nodes.get(leader)?.stderr ?? '')
      .split('\n')
      .filter((line) => line.includes(`"pc-${voter}"`) && line.includes(`node is ${state}`)).length;
  const downs = count('down');
  await cluster.kill(voter);
  await until('it is missed', () => count('down') > downs);
  const ups = count('up');
  const startMs = performance.now();
  cluster.serve(voter);
  await until('it is back', () => count('up') > ups, 10);
  return `  A killed voter is back after, s: ${atMost((performance.now() - startMs) / 1000, 3)}`;
}

export function measureLargeFile(): Promise<string[]> {
  return Testbed.use({ rate: '1gbit' }, async (testbed) => {
    const tripOf = (bytes: number) =>
      trip(
        testbed,
        writeLargeFile(join(testbed.folder, 'source'), bytes, String(bytes)),
        `/${bytes}`,
      );
    return [
      ...compared('A file of 10 GB', await tripOf(1e9), await tripOf(10e9), 10),
      nodePeak(testbed),
      await restart(testbed),
    ];
  });
}

export function measureManyFiles(): Promise<string[]> {
  return Testbed.use({ rate: '1gbit' }, async (testbed) => {
    const tripOf = (name: string, times: number) =>
      trip(testbed, writeWorkload('tree', join(testbed.folder, name), name, times), `/${name}`);
    const usual = await tripOf('usual', 1);
    const lines = compared('180,000 files', usual, await tripOf('large', 10), 10);
    for (
      let files = 11 * WORKLOADS.tree.files;
      files < CATALOG_FILES;
      files += 10 * WORKLOADS.tree.files
    )
      await testbed.time(['cp', '-r', '/large', `/copy-${files}`]);
    return [
      ...lines,
      ...compared(
        'The tree, into a catalog of over a million files',
        usual,
        await tripOf('late', 1),
        1,
      ),
      nodePeak(testbed),
      await restart(testbed),
    ];
  });
}

export async function measureManyNodes(): Promise<string[]> {
  const tripOn = (nodes: number) =>
    Testbed.use({ rate: '1gbit', nodes }, async (testbed) => ({
      ...(await trip(testbed, writeWorkload('video', join(testbed.folder, 'video')), '/video')),
      notes: [nodePeak(testbed), await restart(testbed)],
    }));
  const usual = await tripOn(10);
  const grown = await tripOn(50);
  return [...compared('The video on 50 nodes', usual, grown, 1), ...grown.notes];
}
