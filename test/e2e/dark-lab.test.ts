/** Five machines are on, and the rest of the lab answers nothing. DARK_SECONDS and DARK_MACHINES make it longer and larger. */
import { readdirSync, readFileSync } from 'node:fs';
import { setPriority } from 'node:os';
import { join } from 'node:path';
import { setTimeout as pause } from 'node:timers/promises';
import { fileURLToPath } from 'node:url';
import t from 'tap';
import { MIB } from '../../src/base/limits.js';
import { HintsFile } from '../../src/client/cluster/hints.js';
import { NODE_PORT } from '../../src/mcast/address.js';
import type { Cluster } from '../lab/cluster.js';
import { writeTree } from '../lab/files.js';
import type { Process } from '../lab/process.js';
import { SeededRandom } from '../sim/random.js';
import { ON_LAN, planLab } from './scene.js';

const SECONDS = Number(process.env.DARK_SECONDS ?? 30);
const MACHINES = Number(process.env.DARK_MACHINES ?? 50);
const ON = 5;
/** Above the lab's own hosts. */
const FIRST_DARK_HOST = 8;
const VIDEO_BYTES = 24 * MIB;
/** Between two videos, so that a long run does not fill the disk. */
const ROUND_MS = 5000;
/** Half of what a socket gets on a stock Debian. From there on Linux does not call it writable. */
const BLOCKED_BYTES = 212_992;
const ENROL_NODES = fileURLToPath(new URL('../lab/enrol-nodes.js', import.meta.url));
const LEADER_NEWS = /This node leads the cluster|There is no leader/g;
const timeout = (SECONDS + 300) * 1000;

/** Leaves the first node as after a night: it knows the others, and where they were. */
async function enrolDarkMachines(cluster: Cluster): Promise<void> {
  const names = Array.from({ length: MACHINES - ON }, (_, at) => `pc-${ON + 1 + at}`);
  const invite = (await cluster.ok('invite', 'node', '--uses', String(names.length))).trim();
  const enrolment = cluster.spawn([process.execPath, ENROL_NODES, invite, ...names]);
  const keys = (await enrolment.succeeded()).stdout.trim().split('\n');
  const contacts = keys.map((key, at) => ({
    key: Buffer.from(key, 'hex'),
    addresses: ['10.77.0.', 'fd77::', 'fe80::77:'].map((prefix) => ({
      host: `${prefix}${FIRST_DARK_HOST + at}`,
      port: NODE_PORT,
    })),
  }));
  await cluster.kill(1);
  const hints = new HintsFile(cluster.dataOf(1));
  await hints.write({ ...(await hints.read()), contacts });
  cluster.serve(1);
}

/** A node has a PC of its own in a real lab, so other tests must not keep any of its threads from the processor. */
function favour({ child }: Process): void {
  for (const thread of readdirSync(`/proc/${child.pid}/task`)) setPriority(Number(thread), -15);
}

/** What the kernel holds of the fuller of a node's two sockets. */
function queuedBytesOf(pid: number): number {
  const port = `:${NODE_PORT.toString(16).toUpperCase()}`;
  const queues = ['udp', 'udp6']
    .flatMap((table) => readFileSync(`/proc/${pid}/net/${table}`, 'utf8').split('\n'))
    .map((line) => line.trim().split(/\s+/))
    .filter(([, local]) => local?.endsWith(port))
    .map((fields) => parseInt(fields[4], 16));
  return Math.max(0, ...queues);
}

t.setTimeout(timeout);
t.test(`${ON} of ${MACHINES} machines are on`, { ...ON_LAN, timeout }, async (t) => {
  const { cluster } = planLab(t, { nodes: ON, code: '3+2' });
  await cluster.found();
  await cluster.untilUp(1);
  await enrolDarkMachines(cluster);
  await cluster.fill();
  const laptop = cluster.device('laptop', { LANSTORE_OFFLOAD: '0' });
  await laptop.ok('login', (await cluster.ok('invite', 'user', 'admin')).trim());

  for (const node of cluster.nodes.values()) favour(node);
  // A new leader calls every machine at once, which is the worst moment.
  const [first] = await cluster.mostImportant(1);
  await cluster.kill(first);
  await cluster.untilUp(ON - 1);
  favour(cluster.serve(first));
  const { leader, nodes } = await cluster.untilUp();
  const dark = nodes.filter(({ state, address }) => state === 'down' && address);
  t.equal(dark.length, MACHINES - ON, 'the leader knows where the others were');

  const pids = [...cluster.nodes.values()].map(({ child }) => child.pid!);
  let mostQueuedBytes = 0;
  const sampler = setInterval(() => {
    mostQueuedBytes = Math.max(mostQueuedBytes, ...pids.map(queuedBytesOf));
  }, 100);
  t.teardown(() => clearInterval(sampler));
  const marks = new Map([...cluster.nodes.values()].map((node) => [node, node.stderr.length]));

  const random = new SeededRandom('video');
  let rounds = 0;
  for (const endMs = performance.now() + SECONDS * 1000; performance.now() < endMs; rounds++) {
    const rest = pause(Math.min(ROUND_MS, endMs - performance.now()));
    const video = random.bytes(VIDEO_BYTES);
    const file = join(writeTree({ video }, cluster.folder), 'video');
    // The laptop has no addon, and has been told of every machine.
    await (rounds % 2 === 0 ? laptop : cluster).ok('put', file, `/video-${rounds}`);
    const reader = rounds % 2 === 0 ? cluster : laptop;
    const { bytes } = await reader.launch(['cat', `/video-${rounds}`]).succeeded();
    t.ok(bytes.equals(video), `video ${rounds} comes back whole`);
    await rest;
  }
  clearInterval(sampler);

  const news = [...marks].flatMap(
    ([node, mark]) => node.stderr.slice(mark).match(LEADER_NEWS) ?? [],
  );
  t.same(news, [], `no node has lost the leader or taken the lead in ${SECONDS} s`);
  t.equal((await cluster.status()).leader, leader);
  t.ok(
    mostQueuedBytes > 0 && mostQueuedBytes < BLOCKED_BYTES,
    `at most ${mostQueuedBytes} bytes have waited in a node's socket`,
  );
});
