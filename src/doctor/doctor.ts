/**
 * `lanstore doctor`: tests this machine and its network paths to the cluster. It changes nothing, and every step has a
 * time limit.
 */
import { lstatSync } from 'node:fs';
import { resolve } from 'node:path';
import { Scope } from '../base/abort.js';
import { hasCode } from '../base/errors.js';
import type { NetworkOptions } from '../client/cluster/profile.js';
import { isConfined } from '../mcast/sockets/interfaces.js';
import { UdpNetwork } from '../mcast/sockets/udp-network.js';
import type { Invite } from '../security/invite.js';
import { checkClocks, checkVersions } from './clocks-and-versions.js';
import { checkDisk } from './check-disk.js';
import { checkSleep } from './check-sleep.js';
import { type Check, CHECKS, type Finding, findingsOf, sentenceOf } from './finding.js';
import { checkBuffers, checkInterfaces } from './interfaces.js';
import { checkNodeDisks } from './node-disks.js';
import { checkMtu, checkMulticast, checkOffload, listenForHellos } from './network-paths.js';
import { Prober } from './prober.js';
import { readKnownCluster, readProfile, type KnownCluster } from './known-cluster.js';
import { checkCluster, probeCluster } from './probe-cluster.js';

const SERVICE_DATA = '/var/lib/lanstore';
const CHECKS_NEEDING_NODES: Check[] = ['multicast-out', 'multicast-in', 'mtu', 'clocks'];
const NO_KEY_REMEDY =
  'Log in, or give --invite INVITE, which is not used up. On a node, run it with sudo or --data DIR.';

interface DoctorOptions {
  network: NetworkOptions;
  home: string;
  data?: string | undefined;
  invite?: Invite | undefined;
  signal: AbortSignal;
}

export async function diagnose(options: DoctorOptions): Promise<Finding[]> {
  const { network, home, invite, signal } = options;
  // Homes are often on a network share that may hang, so nothing is read from a folder before its disk has answered.
  const homeDisk = await checkDisk({ folder: home, isForNode: false }, signal);
  const { profile, problem } = homeDisk.hangs ? {} : await readProfile(home);
  const usual = isThere(SERVICE_DATA) ? SERVICE_DATA : profile?.nodeFolder;
  const data = options.data === undefined ? usual : resolve(options.data);
  const disk =
    data === undefined ? homeDisk : await checkDisk({ folder: data, isForNode: true }, signal);
  const known = await readKnownCluster({
    network,
    invite,
    home,
    profile,
    data: disk.hangs ? undefined : data,
    isDataNamed: options.data !== undefined,
  });
  const ofSleep = await checkSleep(known.network, data !== undefined, signal);
  const fromNetwork = await checkNetwork(known, signal);
  const hasNodeDiskTrouble = fromNetwork.some(({ check }) => check === 'disk');
  return [
    ...(problem ? [problem] : []),
    ...known.problems,
    ...disk.findings.filter(({ result }) => result !== 'ok' || !hasNodeDiskTrouble),
    ...(disk !== homeDisk && homeDisk.hangs ? homeDisk.findings : []),
    ...ofSleep,
    ...fromNetwork,
  ].sort((a, b) => CHECKS.indexOf(a.check) - CHECKS.indexOf(b.check));
}

/** Does not follow links, because a service's folder may be a link into a place that only root can enter. */
function isThere(path: string): boolean {
  try {
    return Boolean(lstatSync(path));
  } catch {
    return false;
  }
}

function skipped(checks: Check[], why: string, remedy: string): Finding[] {
  return checks.map((check) => findingsOf(check).skip(why, remedy));
}

async function checkNetwork(known: KnownCluster, signal: AbortSignal): Promise<Finding[]> {
  let network: UdpNetwork;
  try {
    network = await UdpNetwork.open({ ...known.network, ports: [0], joinGroups: true });
  } catch (error) {
    if (!hasCode(error, 'invalid-argument', 'local-io')) throw error;
    return [
      findingsOf('interfaces').fail(
        sentenceOf(error),
        'Correct --interface, LANSTORE_INTERFACE or --ipv6.',
      ),
      ...skipped(
        ['cluster', 'buffers', 'offload', ...CHECKS_NEEDING_NODES],
        'There is no socket to test with.',
        'Mend the interface first.',
      ),
      ...checkVersions(undefined, []),
    ];
  }
  // Many probes wait at once, so they get a scope's signal, which takes any number of listeners.
  const scope = new Scope(signal);
  try {
    const prober = new Prober(network, known.discoveryKey, scope.signal);
    return [
      ...checkInterfaces(known.network),
      checkBuffers(network),
      ...(known.discoveryKey
        ? await checkWithNodes(prober, known)
        : await checkWithoutKey(prober, known)),
    ];
  } finally {
    scope.end();
    await network.close();
  }
}

async function checkWithoutKey(prober: Prober, { network }: KnownCluster): Promise<Finding[]> {
  const why = 'This machine knows no cluster, and nodes answer no stranger.';
  return [
    ...skipped(['cluster', 'multicast-out', 'mtu', 'clocks'], why, NO_KEY_REMEDY),
    ...(isConfined(network)
      ? skipped(['multicast-in'], why, NO_KEY_REMEDY)
      : [await listenForHellos(prober, NO_KEY_REMEDY)]),
    await checkOffload(prober, []),
    ...checkVersions(undefined, [...prober.newerSenders]),
  ];
}

async function checkWithNodes(prober: Prober, known: KnownCluster): Promise<Finding[]> {
  const report = await probeCluster(prober, known);
  // A node on this machine proves nothing about the network, unless the cluster is confined to loopback.
  const nodes = report.nodes.filter(({ isHere }) => !isHere || isConfined(known.network));
  const tests = await Promise.all([
    checkOffload(prober, nodes),
    ...(nodes.length > 0 ? [checkMulticast(prober, nodes), checkMtu(prober, nodes)] : []),
  ]);
  return [
    ...checkCluster(report, known),
    ...checkNodeDisks(report),
    ...tests.flat(),
    ...(nodes.length > 0
      ? checkClocks(nodes)
      : skipped(
          CHECKS_NEEDING_NODES,
          'No node on another machine answers.',
          'Run it again once one does.',
        )),
    ...checkVersions(report, [...prober.newerSenders]),
  ];
}
