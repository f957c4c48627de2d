import { deepStrictEqual } from 'node:assert';
import { execFileSync } from 'node:child_process';
import { cpSync, rmSync } from 'node:fs';
import { cpus } from 'node:os';
import { Cluster } from '../test/lab/cluster.js';
import { fingerprint, scratchFolder, writeTree } from '../test/lab/files.js';
import { Lan } from '../test/lab/lan.js';
import { LANSTORE, Process } from '../test/lab/process.js';
import { until } from '../test/lab/until.js';
import { SeededRandom } from '../test/sim/random.js';
import { median, timed, verdict } from './measure.js';
import { Samba } from './samba.js';

/** Times eight viewers of one file beside Samba, and seeks through the gateway. docs/performance.md has the method. */

const NODES = 10;
const VIEWERS = 8;
const FILE_BYTES = 62e6;
const TARGETS = { overAlone: 1.3, beforeSamba: 5, sent: 1.5, seekMs: 50 };

const cpuSeconds = () =>
  cpus().reduce((sum, { times }) => sum + times.user + times.nice + times.sys + times.irq, 0) /
  1000;

export async function measureClassroom(runs: number): Promise<string[]> {
  const lan = new Lan({ hosts: NODES + VIEWERS + 1, rate: '100mbit', isTuned: true });
  const cluster = new Cluster({ nodes: NODES, code: '7+3', site: lan });
  const samba = new Samba(lan, NODES + VIEWERS + 1, cluster.clientHost);
  const source = writeTree({ 'lecture.mp4': new SeededRandom('lecture').bytes(FILE_BYTES) });
  const sentBytes = () =>
    cluster.numbers.reduce((sum, host) => sum + lan.traffic(host).sentBytes, 0);

  /** From the common start until the last has its copy. */
  async function together(
    count: number,
    commandFor: (host: number, target: string) => string[],
  ): Promise<{ seconds: number; sent: number; cpu: number }> {
    const viewers = Array.from({ length: count }, (_, at) => ({
      host: cluster.clientHost + at,
      target: scratchFolder(),
      home: scratchFolder(),
    }));
    for (const { home } of viewers)
      cpSync(cluster.home, home, { recursive: true, filter: (path) => !path.includes('files-') });
    execFileSync('sync');
    const before = sentBytes();
    const cpuBefore = cpuSeconds();
    const startMs = performance.now();
    await Promise.all(
      viewers.map(({ host, target, home }) =>
        new Process(commandFor(host, target), { env: { LANSTORE_HOME: home } }).succeeded(),
      ),
    );
    const seconds = (performance.now() - startMs) / 1000;
    const cpu = cpuSeconds() - cpuBefore;
    const sent = (sentBytes() - before) / FILE_BYTES;
    for (const { target, home } of viewers) {
      deepStrictEqual(fingerprint(target), fingerprint(source));
      for (const folder of [target, home]) rmSync(folder, { recursive: true });
    }
    return { seconds, sent, cpu };
  }

  try {
    await Promise.all([samba.start(), cluster.found().then(() => cluster.fill())]);
    await Promise.all([
      timed(samba.putCommand(source, 'class')),
      cluster.ok('put', '-r', source, '/class'),
    ]);
    const ours = (host: number, target: string) =>
      lan.command(host, [...LANSTORE, 'get', '/class/lecture.mp4', target]);
    const rounds = [];
    while (rounds.length < runs) {
      console.error(`classroom, run ${rounds.length + 1} of ${runs}`);
      rounds.push({
        one: await together(1, ours),
        two: await together(2, ours),
        all: await together(VIEWERS, ours),
        peer: await together(VIEWERS, (host, target) => samba.getCommand('class', target, host)),
      });
    }
    const [one, two, all, peer] = (['one', 'two', 'all', 'peer'] as const).map((who) =>
      median(rounds.map((round) => round[who].seconds)),
    );
    const sent = median(rounds.map((round) => round.all.sent));
    const web = cluster.launch(['web']);
    const link = await until('the gateway listens', () => /^\S+(?=\n)/.exec(web.stdout)?.[0]);
    const seeks = await cluster
      .spawn([
        process.execPath,
        '--import=tsx',
        new URL('seeks.ts', import.meta.url).pathname,
        link,
        String(FILE_BYTES),
      ])
      .succeeded();
    const times = (JSON.parse(seeks.stdout) as number[]).sort((a, b) => a - b);
    const seekMs = times[Math.ceil(0.95 * times.length) - 1];
    return [
      `1 viewer: ${one.toFixed(2)} s. ${VIEWERS} viewers: ${all.toFixed(2)} s, ${(all / one).toFixed(2)} times as long (target ${TARGETS.overAlone}: ${verdict(all / one <= TARGETS.overAlone)})`,
      `2 viewers: ${two.toFixed(2)} s. ${VIEWERS} viewers keep the machine's ${cpus().length} cores busy for ${median(rounds.map((round) => round.all.cpu)).toFixed(1)} s in all`,
      `${VIEWERS} viewers of Samba: ${peer.toFixed(1)} s, ${(peer / all).toFixed(1)} times as long (target ${TARGETS.beforeSamba}: ${verdict(peer / all >= TARGETS.beforeSamba)})`,
      `The nodes send ${sent.toFixed(2)} times the file (target ${TARGETS.sent}: ${verdict(sent <= TARGETS.sent)})`,
      `A seek's first byte: median ${median(times).toFixed(0)} ms, 95th percentile ${seekMs.toFixed(0)} ms (target ${TARGETS.seekMs}: ${verdict(seekMs <= TARGETS.seekMs)})`,
    ];
  } finally {
    await samba.stop();
    await cluster.close();
  }
}
