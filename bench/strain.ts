/** The video workload with nodes that are dead or slow, with several clients, and with no limit on the ports. */
import { rmSync } from 'node:fs';
import { join } from 'node:path';
import { atLeast, medians } from './measure.js';
import { Testbed } from './testbed.js';
import { WORKLOADS, writeLargeFile, writeWorkload } from './workloads.js';

const CLIENTS = 4;
const CLIENT_BYTES = 250e6;
const GIGABYTES = WORKLOADS.video.totalBytes / 1e9;

function newVideo({ folder }: Testbed, seed: string): string {
  rmSync(join(folder, 'video'), { recursive: true, force: true });
  return writeWorkload('video', join(folder, 'video'), seed);
}

/** Each run has a cluster of its own, since repair would widen what the slow node has missed. */
export async function measureDegraded(runs: number): Promise<string[]> {
  const found = await medians('degraded', runs, () =>
    Testbed.use({ rate: '1gbit' }, async (testbed) => {
      const { lan, cluster } = testbed;
      const source = newVideo(testbed, 'healthy');
      const other = writeWorkload('video', join(testbed.folder, 'other'), 'slow');
      const put = await testbed.put(source, '/video');
      const get = await testbed.get(source, '/video');
      const [, slow] = await cluster.mostImportant(2);
      lan.setRate(slow, '10mbit');
      const getSlow = await testbed.get(source, '/video');
      const putSlow = await testbed.put(other, '/other');
      lan.setRate(slow, '1gbit');
      await cluster.kill(...(await cluster.mostImportant(3)));
      await cluster.untilUp(7);
      const getDead = await testbed.get(source, '/video');
      return {
        put: put.seconds,
        get: get.seconds,
        getSlow: getSlow.seconds,
        putSlow: putSlow.seconds,
        getDead: getDead.seconds,
      };
    }),
  );
  const line = (what: string, seconds: number, healthy: number, target: number) =>
    `video ${what}: ${seconds.toFixed(2)} s against ${healthy.toFixed(2)} s: ${atLeast(healthy / seconds, target)}`;
  return [
    line('get with 3 nodes dead', found.getDead, found.get, 0.9),
    line('get with one node at 10 Mbit/s', found.getSlow, found.get, 0.9),
    line('put with one node at 10 Mbit/s', found.putSlow, found.put, 0.8),
  ];
}

export function measureCrowd(runs: number): Promise<string[]> {
  return Testbed.use({ rate: '1gbit', moreHosts: CLIENTS }, async (testbed) => {
    const { fastest, slowest, share } = await medians('crowd', runs, async (run) => {
      const sources = Array.from({ length: CLIENTS }, (_, at) =>
        writeLargeFile(join(testbed.folder, `source-${at}`), CLIENT_BYTES, `crowd ${run} ${at}`),
      );
      const all = await Promise.all(
        sources.map((source, at) =>
          testbed.put(source, `/crowd-${run}-${at}`, testbed.cluster.clientHost + 1 + at),
        ),
      );
      const [fastest, slowest] = [Math.min, Math.max].map((pick) =>
        pick(...all.map(({ seconds }) => seconds)),
      );
      return { fastest, slowest, share: fastest / slowest };
    });
    return [
      `${CLIENTS} clients at once take ${fastest.toFixed(2)} to ${slowest.toFixed(2)} s. The slowest's rate over the fastest's: ${atLeast(share, 0.5)}`,
    ];
  });
}

export function measureUnlimited(runs: number): Promise<string[]> {
  return Testbed.use({}, async (testbed) => {
    const found = await medians('unlimited', runs, async (run) => {
      const source = newVideo(testbed, `unlimited ${run}`);
      const put = await testbed.put(source, `/video-${run}`);
      const get = await testbed.get(source, `/video-${run}`);
      return {
        put: put.seconds,
        putCpu: put.cpuSeconds,
        putNodeCpu: put.nodeCpuSeconds,
        get: get.seconds,
        getCpu: get.cpuSeconds,
        getNodeCpu: get.nodeCpuSeconds,
      };
    });
    return (['put', 'get'] as const).map(
      (way) =>
        `Unlimited ports, video ${way}: ${((1000 * GIGABYTES) / found[way]).toFixed(0)} MB/s. CPU seconds per GB: ${(found[`${way}Cpu`] / GIGABYTES).toFixed(2)} on the client, ${(found[`${way}NodeCpu`] / GIGABYTES).toFixed(2)} on the nodes`,
    );
  });
}
