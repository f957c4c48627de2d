import { deepStrictEqual } from 'node:assert';
import { mkdirSync, renameSync, rmSync } from 'node:fs';
import { cpus } from 'node:os';
import { join } from 'node:path';
import { setTimeout as pause } from 'node:timers/promises';
import { parseArgs } from 'node:util';
import { table } from '../src/cli/output.js';
import { Cluster } from '../test/lab/cluster.js';
import { fingerprint, scratchFolder } from '../test/lab/files.js';
import { Lan } from '../test/lab/lan.js';
import { missing, NAMESPACES } from '../test/lab/needs.js';
import { LANSTORE } from '../test/lab/process.js';
import { measureAndrew } from './andrew.js';
import { measureClassroom } from './classroom.js';
import { cpuSecondsOf, median, megabytesOf, timed, type Timing, verdict } from './measure.js';
import { measureRepair } from './repair.js';
import { Samba } from './samba.js';
import { measureVersions } from './versions.js';
import { type Workload, WORKLOADS, writeWorkload } from './workloads.js';

/** Times LanStore beside Samba on a LAN of namespaces. docs/performance.md has the method. */

const NODES = 10;
const SETTLE_MS = 20_000;
const IDLE_MS = 30_000;
/** Our time over Samba's. */
const TARGETS = {
  dirs: { put: 4, get: 4 },
  small: { put: 4, get: 4 },
  tree: { put: 1, get: 1 },
  video: { put: 1.5, get: 1.2 },
};

const { values, positionals } = parseArgs({
  options: { runs: { type: 'string', default: '3' } },
  allowPositionals: true,
});
const runs = Number(values.runs);
const PARTS = [...Object.keys(WORKLOADS), 'repair', 'versions', 'classroom', 'andrew'];
const parts = positionals.length > 0 ? positionals : PARTS;
const chosen = parts.filter((name) => name in WORKLOADS) as Workload[];
const lack = missing(...NAMESPACES, 'smbd', 'smbclient', 'time');
if (lack || !(runs >= 1) || !parts.every((name) => PARTS.includes(name))) {
  console.error(
    lack ? `The benchmark ${lack}.` : `Usage: npm run bench -- [--runs 3] [${PARTS.join(' ')}]`,
  );
  process.exit(lack ? 1 : 2);
}
// Exiting runs the clean-ups, and a signal's default does not.
for (const signal of ['SIGINT', 'SIGTERM']) process.on(signal, () => process.exit(1));

const folder = scratchFolder();
const lan = new Lan({ hosts: NODES + 2, rate: '1gbit' });
const cluster = new Cluster({ nodes: NODES, code: '7+3', site: lan });
const samba = new Samba(lan, NODES + 2, cluster.clientHost);
const clientPeaks: number[] = [];
let copyCount = 0;

const nodeCpuSeconds = () =>
  [...cluster.nodes.values()].filter((node) => node.isRunning).map(cpuSecondsOf);
const sum = (numbers: number[]) => numbers.reduce((a, b) => a + b, 0);

async function timeOurs(...args: string[]): Promise<Timing & { nodeCpu: number }> {
  const before = sum(nodeCpuSeconds());
  const timing = await timed(lan.command(cluster.clientHost, [...LANSTORE, ...args]), {
    env: { LANSTORE_HOME: cluster.home },
  });
  clientPeaks.push(timing.peakMegabytes);
  return { ...timing, nodeCpu: sum(nodeCpuSeconds()) - before };
}

/** Every copy is compared with the source. */
async function fetched<T>(name: Workload, fetch: (target: string) => Promise<T>): Promise<T> {
  const target = join(folder, `copy-${copyCount++}`);
  mkdirSync(target);
  const timing = await fetch(target);
  deepStrictEqual(fingerprint(target), fingerprint(join(folder, name)));
  // Small files stay to the end: ext4 is slow to create files just after many were removed.
  if (name === 'video') rmSync(target, { recursive: true });
  return timing;
}

async function compare(name: Workload): Promise<string[][]> {
  const source = join(folder, name);

  const rounds = [];
  for (let run = 0; run < runs; run++) {
    const remote = `${name}-${run}`;
    if (name === 'video') rmSync(source, { recursive: true, force: true });
    else if (run > 0) renameSync(source, `${source}-${run - 1}`);
    writeWorkload(name, source, run);
    console.error(`${name}, run ${run + 1} of ${runs}`);
    rounds.push({
      put: {
        peer: await timed(samba.putCommand(source, remote)),
        ours: await timeOurs('put', '-r', source, `/${remote}`),
      },
      get: {
        peer: await fetched(name, (target) => timed(samba.getCommand(remote, target))),
        ours: await fetched(name, (target) => timeOurs('get', '-r', `/${remote}/.`, target)),
      },
    });
  }
  return (['put', 'get'] as const).map((way) => {
    const [peer, ours] = [
      rounds.map((round) => round[way].peer),
      rounds.map((round) => round[way].ours),
    ];
    const [peerSeconds, ourSeconds] = [peer, ours].map((all) =>
      median(all.map(({ seconds }) => seconds)),
    );
    const ratio = ourSeconds / peerSeconds;
    const cpu = [median(ours.map((one) => one.cpuSeconds)), median(ours.map((one) => one.nodeCpu))];
    const figures = [peerSeconds, ourSeconds, ratio, TARGETS[name][way], ...cpu];
    return [
      `${name} ${way}`,
      ...figures.map((figure) => figure.toFixed(2)),
      verdict(ratio <= TARGETS[name][way]),
    ];
  });
}

async function idle(): Promise<string[]> {
  await pause(SETTLE_MS);
  const before = nodeCpuSeconds();
  await pause(IDLE_MS);
  const percents = nodeCpuSeconds().map((after, at) => ((after - before[at]) * 1e5) / IDLE_MS);
  const [mostPercent, mostMegabytes] = [
    Math.max(...percents),
    Math.max(...[...cluster.nodes.values()].map(megabytesOf)),
  ];
  return [
    `Idle node, memory: at most ${mostMegabytes.toFixed(0)} MB (target 120: ${verdict(mostMegabytes < 120)})`,
    `Idle node, share of a core: median ${median(percents).toFixed(2)}%, at most ${mostPercent.toFixed(2)}% (target 1: ${verdict(mostPercent < 1)})`,
  ];
}

async function afterLosingThree(name: Workload): Promise<string> {
  await cluster.kill(...(await cluster.mostImportant(3)));
  const { seconds } = await fetched(name, (target) =>
    timeOurs('get', '-r', `/${name}-${runs - 1}/.`, target),
  );
  return `${name} get, begun as the leader and two more voters are killed: ${seconds.toFixed(2)} s, every byte the same`;
}

async function besideSamba(): Promise<void> {
  await Promise.all([samba.start(), cluster.found().then(() => cluster.fill())]);
  const rows = [
    ['', 'Samba s', 'LanStore s', 'ratio', 'target', 'client CPU s', 'nodes CPU s', ''],
  ];
  for (const name of chosen) rows.push(...(await compare(name)));
  console.log(
    `\n${NODES} nodes, 7+3, 1 Gbit/s ports, medians of ${runs}. ${cpus().length} x ${cpus()[0]?.model}, Node ${process.version}\n`,
  );
  console.log(`${table(rows, [1, 2, 3, 4, 5, 6]).join('\n')}\n`);
  console.log((await idle()).join('\n'));
  console.log(await afterLosingThree(chosen[chosen.length - 1]));
  const peak = Math.max(...clientPeaks);
  console.log(`Client, memory: at most ${peak.toFixed(0)} MB (target 300: ${verdict(peak < 300)})`);
}

try {
  if (chosen.length > 0) await besideSamba();
} finally {
  await samba.stop();
  await cluster.close();
}
if (parts.includes('repair')) {
  const video = join(folder, 'video');
  if (!chosen.includes('video')) writeWorkload('video', video);
  console.log((await measureRepair(video, runs)).join('\n'));
}
if (parts.includes('versions')) console.log((await measureVersions(folder)).join('\n'));
if (parts.includes('classroom')) console.log((await measureClassroom(runs)).join('\n'));
if (parts.includes('andrew')) console.log((await measureAndrew(runs)).join('\n'));
