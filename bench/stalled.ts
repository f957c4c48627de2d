/** A gateway's resident memory under 1,000 stalled transfers, and under a class that all transfer at once. */
import { execFileSync } from 'node:child_process';
import { readFileSync } from 'node:fs';
import { request } from 'node:https';
import { join } from 'node:path';
import { setTimeout as pause } from 'node:timers/promises';
import { MIB } from '../src/base/limits.js';
import { login } from '../src/client/cluster/login.js';
import { connect } from '../src/index.js';
import { Cluster } from '../test/lab/cluster.js';
import { scratchFolder } from '../test/lab/files.js';
import type { Process } from '../test/lab/process.js';
import { stallAll, type StallPlan } from '../test/lab/stalled.js';
import { until } from '../test/lab/until.js';
import { SeededRandom } from '../test/sim/random.js';
import { atMost, cpuSecondsOf, megabytesOf } from './measure.js';

const TRANSFERS = 1000;
const USERS = 100;
const CLASS_SIZE = 60;
const TARGET_MEGABYTES = 600;
/** Longer than a stalled transfer keeps what it has borrowed. */
const SETTLE_MS = 10_000;
const QUIET_CORE_SHARE = 0.05;
const VIDEO = new SeededRandom('stalled').bytes(16 * MIB);

interface Scene {
  cluster: Cluster;
  tls: string[];
  ca: string;
  admin: string;
  tokens: string[];
  links: string[];
}

export async function measureStalled(): Promise<string[]> {
  const cluster = await Cluster.start({ nodes: 3 });
  try {
    const scene = await prepare(cluster);
    const { tokens, links } = scene;
    const download = (user: number): StallPlan => ({
      path: '/dav/class/video',
      token: tokens[user],
    });
    const upload = (user: number, at: number): StallPlan => ({
      path: `/dav/home/user${user}/${at}`,
      token: tokens[user],
      upload: { part: VIDEO.subarray(0, (1 + (at % 7)) * MIB), bytes: 100 * MIB },
    });
    const guest = (user: number): StallPlan => ({ path: `/s/${links[user]}` });
    const mixes: Record<string, (at: number) => StallPlan> = {
      [`uploads and downloads of ${USERS} users and their guests`]: (at) =>
        [upload, download, guest][at % 3](at % USERS, at),
      'uploads of one user': (at) => upload(0, at),
      'downloads of one user': () => download(0),
      'downloads of the guests of one link': () => guest(0),
    };
    const lines = [];
    for (const method of ['GET', 'PUT'])
      lines.push(
        await withGateway(scene, `${CLASS_SIZE} users ${method} 16 MiB at once`, async (url) => {
          const startMs = performance.now();
          const statuses = await Promise.all(
            tokens
              .slice(0, CLASS_SIZE)
              .map((token, user) =>
                transfer(
                  scene,
                  method,
                  url + (method === 'GET' ? '/dav/class/video' : `/dav/home/user${user}/work`),
                  token,
                ),
              ),
          );
          const seconds = (performance.now() - startMs) / 1000;
          return `${statuses.filter((status) => status < 300).length} served in ${seconds.toFixed(1)} s`;
        }),
      );
    for (const [name, planAt] of Object.entries(mixes))
      lines.push(
        await withGateway(scene, `${TRANSFERS} stalled ${name}`, (url, gateway) =>
          stall(scene, gateway, url, planAt),
        ),
      );
    return lines;
  } finally {
    await cluster.close();
  }
}

async function prepare(cluster: Cluster): Promise<Scene> {
  const pem = join(scratchFolder(), 'gateway.pem');
  const making =
    'req -x509 -newkey rsa:2048 -nodes -subj /CN=bench -addext subjectAltName=IP:127.0.0.1';
  execFileSync('openssl', [...making.split(' '), '-keyout', `${pem}.key`, '-out', pem], {
    stdio: 'ignore',
  });
  const store = await connect({ home: cluster.home, interface: 'lo', cache: false });
  await store.writeFile('/class/video', VIDEO);
  await store.access.grant('role:everyone', 'read', '/class');
  const tokens: string[] = [];
  const links: string[] = [];
  for (let user = 0; user < USERS; user++) {
    const options = { home: scratchFolder(), interface: 'lo', cache: false };
    await login(await store.inviteUser(`user${user}`), options);
    const own = await connect(options);
    await own.copy('/class/video', `/home/user${user}/video`);
    tokens.push(await own.access.createToken());
    links.push(await own.access.createShare(`/home/user${user}/video`));
    await own.close();
  }
  const admin = await store.access.createToken();
  await store.close();
  const tls = ['--tls-cert', pem, '--tls-key', `${pem}.key`];
  return { cluster, tls, ca: readFileSync(pem, 'utf8'), admin, tokens, links };
}

/** Each case has a new process, so that the peak is its own. */
async function withGateway(
  { cluster, tls }: Scene,
  name: string,
  work: (url: string, gateway: Process) => Promise<string>,
): Promise<string> {
  const gateway = cluster.launch(['web', '--listen', '127.0.0.1:0', ...tls]);
  const url = await until('it listens', () => /^https:\/\/[^/]+(?=\/)/.exec(gateway.stdout)?.[0]);
  const outcome = await work(url, gateway);
  const line = `${name}: ${outcome}. Peak resident MB: ${atMost(megabytesOf(gateway, 'VmHWM'), TARGET_MEGABYTES)}`;
  console.error(line);
  await gateway.stop();
  return line;
}

async function stall(
  scene: Scene,
  gateway: Process,
  url: string,
  planAt: (at: number) => StallPlan,
): Promise<string> {
  const plans = Array.from({ length: TRANSFERS }, (_, at) => ({ ...planAt(at), ca: scene.ca }));
  const all = await stallAll(url, plans, TRANSFERS / 2);
  await untilQuiet(gateway);
  const other = [
    await transfer(scene, 'GET', `${url}/dav/class/video`, scene.admin),
    await transfer(scene, 'PUT', `${url}/dav/other`, scene.admin),
  ];
  const taken = all.filter(({ isTaken }) => isTaken).length;
  const refused = all.filter(({ isRefused }) => isRefused).length;
  for (const { socket } of all) socket.destroy();
  return `${taken} taken, ${refused} refused with 503, ${TRANSFERS - taken - refused} otherwise. Another user gets ${other.join(' and ')}`;
}

/** A transfer has stalled only once the kernel's buffers are full, which takes a busy machine a while. */
async function untilQuiet(gateway: Process): Promise<void> {
  for (let round = 0; round < 60; round++) {
    const before = cpuSecondsOf(gateway);
    await pause(SETTLE_MS);
    if (cpuSecondsOf(gateway) - before < (QUIET_CORE_SHARE * SETTLE_MS) / 1000) return;
  }
}

/** Sends or fetches the video, and returns the status. */
function transfer({ ca }: Scene, method: string, url: string, token: string): Promise<number> {
  return new Promise((resolve, reject) => {
    const headers = { authorization: `Bearer ${token}` };
    request(url, { method, ca, headers, agent: false }, (response) => {
      let at = 0;
      response.on('data', (block: Buffer) => {
        if (response.statusCode === 200 && !block.equals(VIDEO.subarray(at, (at += block.length))))
          reject(new Error('The download differs.'));
      });
      response.on('error', reject).on('end', () => resolve(response.statusCode ?? 0));
    })
      .on('error', reject)
      .end(method === 'PUT' ? VIDEO : undefined);
  });
}
