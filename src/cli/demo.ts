/**
 * `lanstore demo`: real nodes as child processes on loopback, in a temporary folder. The demo owns
 * the processes and the folder, and removes both as it ends.
 */
import { type ChildProcess, spawn } from 'node:child_process';
import { once } from 'node:events';
import { closeSync, openSync, readFileSync } from 'node:fs';
import { mkdtemp, rm } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { sleep, systemClock } from '../base/clock.js';
import { hasCode, LanStoreError } from '../base/errors.js';
import { MIB } from '../base/limits.js';
import { packagePath } from '../base/package-path.js';
import { systemRandom } from '../base/random.js';
import { shellWord } from '../base/text.js';
import { formatSize, plural } from '../base/values/units.js';
import { connectParts } from '../client/connect.js';
import type { LanStore } from '../client/store.js';
import { createCluster } from '../node/lifecycle/create-cluster.js';
import { wantedVoters } from '../node/membership/voter-policy.js';
import { type ClusterStatus, isVoting } from '../protocol/status.js';
import { type OwnGateway, startOwnGateway } from './gateway/web.js';
import { print } from './output/output.js';

const PROGRAM = fileURLToPath(new URL('main.js', import.meta.url));
const SAMPLE_PATH = '/demo/sample.bin';
const SAMPLE_BYTES = 16 * MIB;
const START_TIMEOUT_MS = 90_000;

interface DemoNode {
  name: string;
  process: ChildProcess;
  log: string;
}

/** Runs until the signal aborts, or every node has exited. */
export async function demo(count: number, signal: AbortSignal): Promise<void> {
  const folder = await mkdtemp(join(tmpdir(), 'lanstore-demo-'));
  const home = join(folder, 'home');
  const nodes: DemoNode[] = [];
  try {
    await print(`Starting ${plural(count, 'node')} on loopback, in ${folder}`);
    await createCluster({ data: join(folder, nameOf(0)), home, code: 'auto', interface: 'lo' });
    nodes.push(startNode(folder, 0));
    const connected = await connectParts({ home, interface: 'lo' });
    const { store } = connected;
    let gateway: OwnGateway | undefined;
    try {
      await untilReady(store, nodes, signal);
      const invite = await store.inviteNode({ uses: count, signal });
      while (nodes.length < count) nodes.push(startNode(folder, nodes.length, invite));
      const status = await untilReady(store, nodes, signal);
      await storeSample(store, status, signal);
      // The gateway runs in this process, so that the user can kill any node.
      gateway = await startOwnGateway(connected, { host: '127.0.0.1', port: 0 }, undefined, signal);
      await printNextSteps(home, nodes, status, gateway.link);
      await Promise.race([once(signal, 'abort'), Promise.all(nodes.map(exitOf))]);
      if (!signal.aborted)
        await print('All nodes have stopped, so the demo ends and removes their data.');
    } finally {
      await gateway?.close();
      await store.close();
    }
  } catch (error) {
    if (!signal.aborted) throw error;
  } finally {
    // SIGKILL also ends a node that the user has paused, and the data is removed anyway.
    for (const node of nodes) node.process.kill('SIGKILL');
    await Promise.all(nodes.map(exitOf));
    await rm(folder, { recursive: true, force: true });
  }
}

function nameOf(index: number): string {
  return `pc-${String(index + 1).padStart(2, '0')}`;
}

function hasExited({ process }: DemoNode): boolean {
  return process.exitCode !== null || process.signalCode !== null;
}

async function exitOf(node: DemoNode): Promise<void> {
  if (!hasExited(node)) await once(node.process, 'exit');
}

function startNode(folder: string, index: number, invite?: string): DemoNode {
  const name = nameOf(index);
  const log = join(folder, `${name}.log`);
  const output = openSync(log, 'a');
  const options = [
    '--data',
    join(folder, name),
    '--name',
    name,
    '--interface',
    'lo',
    '--log-format',
    'text',
  ];
  const child = spawn(process.execPath, [PROGRAM, 'serve', ...options, '--join', '-'], {
    stdio: ['pipe', output, output, 'ipc'],
  });
  closeSync(output);
  child.stdin?.on('error', () => undefined).end(invite);
  return { name, process: child, log };
}

/**
 * Waits until every node is up under its name, and the cluster has all the voters that it wants.
 */
async function untilReady(
  store: LanStore,
  nodes: DemoNode[],
  signal: AbortSignal,
): Promise<ClusterStatus> {
  for (const untilMs = systemClock.nowMs() + START_TIMEOUT_MS; systemClock.nowMs() < untilMs;) {
    const dead = nodes.find(hasExited);
    if (dead)
      throw new LanStoreError(
        'unavailable',
        `${dead.name} has stopped: ${readFileSync(dead.log, 'utf8').slice(-500).trim()}`,
      );
    const status = await store.status({ signal }).catch((error: unknown) => {
      if (!hasCode(error, 'unreachable', 'unavailable')) throw error;
    });
    const up =
      status?.nodes.filter(
        ({ name, state, offload }) =>
          state === 'up' && offload && nodes.some((node) => node.name === name),
      ) ?? [];
    const voterCount = up.filter(isVoting).length;
    if (
      status?.writable &&
      up.length === nodes.length &&
      voterCount >= Math.min(nodes.length, wantedVoters(status.code.margin ?? status.code.m))
    )
      return status;
    await sleep(systemClock, 100, signal);
  }
  throw new LanStoreError(
    'unavailable',
    'The nodes did not form a cluster in time. Does a firewall filter UDP on loopback?',
  );
}

async function storeSample(
  store: LanStore,
  { code, leader }: ClusterStatus,
  signal: AbortSignal,
): Promise<void> {
  await print(`They have found each other and elected ${leader ?? 'nobody'}.`);
  const sample = systemRandom.bytes(SAMPLE_BYTES);
  await store.writeFile(SAMPLE_PATH, sample, { signal });
  await print(
    `Stored ${SAMPLE_PATH} (${formatSize(SAMPLE_BYTES)}) as ${code.k} data and ${code.m} parity shards.`,
  );
  if (!sample.equals(await store.readFile(SAMPLE_PATH, { signal }))) {
    throw new LanStoreError('corrupt', 'The sample came back changed.');
  }
  await print('Read it back: every byte is the same.');
}

function printNextSteps(
  home: string,
  nodes: DemoNode[],
  { code, nodes: states }: ClusterStatus,
  link: string,
): Promise<void> {
  const leader = states.find(({ role }) => role === 'leader')?.name;
  const victims = nodes
    .toSorted((a, b) => Number(b.name === leader) - Number(a.name === leader))
    .slice(0, code.margin ?? code.m);
  const pids = victims.map(({ process }) => process.pid).join(' ');
  return print(
    '',
    `Open the dashboard: ${link}`,
    '',
    'Try these in another terminal:',
    '',
    `  export LANSTORE_HOME=${shellWord(home)}`,
    `  alias lanstore=${shellWord(`node ${shellWord(PROGRAM)}`)}`,
    '  lanstore status',
    `  lanstore put -r ${shellWord(packagePath('docs'))} /docs`,
    '  lanstore ls -l /docs',
    ...(victims.length > 0
      ? [`  kill -9 ${pids}    # ${plural(victims.length, 'node')}, the leader among them`]
      : []),
    `  lanstore get ${SAMPLE_PATH} ${shellWord(join(home, '..', 'copy.bin'))}`,
    '',
    'Ctrl-C stops the nodes and removes their data.',
  );
}
