/** Times the four workloads beside Samba and GlusterFS, and then an idle cluster. */
import { rmSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as pause } from 'node:timers/promises';
import { Gluster } from './gluster.js';
import { atMost, median, medians, megabytesOf, timed } from './measure.js';
import { Samba } from './samba.js';
import { Testbed } from './testbed.js';
import { type Workload, writeWorkload } from './workloads.js';

const SETTLE_MS = 20_000;
const IDLE_MS = 30_000;
/** Our time over Samba's. */
const TARGETS = {
  dirs: { put: 2, get: 2 },
  small: { put: 2, get: 2 },
  tree: { put: 0.5, get: 0.5 },
  video: { put: 1, get: 0.9 },
};

/** Seconds. The tree would take GlusterFS many minutes, and is not asked of it. */
export interface Comparison {
  name: string;
  ours: number;
  samba: number;
  gluster: number | undefined;
}

export interface PeersPlan {
  workloads: Workload[];
  runs: number;
  withGluster: boolean;
  withIdling: boolean;
}

export function measurePeers({
  workloads,
  runs,
  withGluster,
  withIdling,
}: PeersPlan): Promise<{ lines: string[]; comparisons: Comparison[] }> {
  return Testbed.use({ rate: '1gbit', moreHosts: 1 }, async (testbed) => {
    const { lan, cluster } = testbed;
    const samba = new Samba(lan, cluster.clientHost + 1, cluster.clientHost);
    const gluster = withGluster ? new Gluster(lan, cluster.numbers, cluster.clientHost) : undefined;
    const lines = [] as string[];
    const comparisons = [] as Comparison[];
    const peaks = [0];
    try {
      await Promise.all([samba.start(), gluster?.start()]);
      for (const name of workloads) {
        const found = await medians(name, runs, async (run) => {
          const round = await compare(
            testbed,
            samba,
            name === 'tree' ? undefined : gluster,
            name,
            run,
          );
          peaks.push(round.peakMegabytes);
          return round;
        });
        for (const way of ['put', 'get'] as const) {
          const ours = found[way];
          const peer = found[`${way}Samba`];
          const other = found[`${way}Gluster`] || undefined;
          comparisons.push({ name: `${name} ${way}`, ours, samba: peer, gluster: other });
          lines.push(
            `${name} ${way}: ${ours.toFixed(2)} s, with ${found[`${way}Cpu`].toFixed(2)} s of CPU on the client and ${found[`${way}NodeCpu`].toFixed(2)} s on the nodes`,
            `  Samba ${peer.toFixed(2)} s, ratio ${atMost(ours / peer, TARGETS[name][way])}`,
            ...(other
              ? [`  GlusterFS ${other.toFixed(2)} s, ratio ${atMost(ours / other, 1)}`]
              : []),
          );
        }
      }
    } finally {
      await Promise.all([samba.stop(), gluster?.stop()]);
    }
    lines.push(
      `The client's peak, MB: ${atMost(Math.max(...peaks), 300)}`,
      ...(withIdling ? await idle(testbed) : []),
    );
    return { lines, comparisons };
  });
}

async function compare(
  testbed: Testbed,
  samba: Samba,
  gluster: Gluster | undefined,
  name: Workload,
  run: number,
) {
  const remote = `${name}-${run}`;
  const source = writeWorkload(name, join(testbed.folder, remote), run);
  const putSamba = await timed(samba.putCommand(source, remote));
  const put = await testbed.put(source, `/${remote}`);
  const putGluster = await gluster?.put(source, remote);
  const getSamba = await testbed.fetched(source, (target) =>
    timed(samba.getCommand(remote, target)),
  );
  const get = await testbed.get(source, `/${remote}`);
  const getGluster =
    gluster && (await testbed.fetched(source, (target) => gluster.get(remote, target)));
  if (name === 'video') rmSync(source, { recursive: true });
  return {
    put: put.seconds,
    putCpu: put.cpuSeconds,
    putNodeCpu: put.nodeCpuSeconds,
    putSamba: putSamba.seconds,
    putGluster: putGluster?.seconds ?? 0,
    get: get.seconds,
    getCpu: get.cpuSeconds,
    getNodeCpu: get.nodeCpuSeconds,
    getSamba: getSamba.seconds,
    getGluster: getGluster?.seconds ?? 0,
    peakMegabytes: Math.max(put.peakMegabytes, get.peakMegabytes),
  };
}

async function idle(testbed: Testbed): Promise<string[]> {
  await pause(SETTLE_MS);
  const before = testbed.nodeCpuSeconds();
  await pause(IDLE_MS);
  const percents = testbed
    .nodeCpuSeconds()
    .map((after, at) => ((after - before[at]) * 1e5) / IDLE_MS);
  const megabytes = [...testbed.cluster.nodes.values()].map((node) => megabytesOf(node));
  return [
    `The largest idle node, MB: ${atMost(Math.max(...megabytes), 120)}`,
    `An idle node, percent of a core: median ${median(percents).toFixed(2)}, at most ${atMost(Math.max(...percents), 1)}`,
  ];
}
