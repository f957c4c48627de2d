/** What the end-to-end tests share. */
import { join } from 'node:path';
import type { Test } from 'tap';
import { MIB } from '../../src/base/limits.js';
import { Cluster, type ClusterPlan } from '../lab/cluster.js';
import { fingerprint, scratchFolder, writeTree } from '../lab/files.js';
import { Lan, type LanPlan } from '../lab/lan.js';
import { NAMESPACES, needs } from '../lab/needs.js';
import { SeededRandom } from '../sim/random.js';

export const ON_LAN = needs(...NAMESPACES);

/** A cluster that is not started yet, with two hosts for clients. */
export function planLab(t: Test, plan: ClusterPlan, lanPlan: Partial<LanPlan> = {}) {
  const lan = new Lan({ hosts: plan.nodes + 2, ...lanPlan });
  const cluster = new Cluster({ ...plan, site: lan });
  t.teardown(() => cluster.close());
  return { lan, cluster };
}

export async function startLab(t: Test, plan: ClusterPlan, lanPlan: Partial<LanPlan> = {}) {
  const lab = planLab(t, plan, lanPlan);
  await lab.cluster.found();
  await lab.cluster.fill();
  return lab;
}

let treeCount = 0;

/** One large file and fifty small ones. Each differs, or it would be linked and not sent. */
export function sampleTree(
  largeMib: number,
  seed: number | string = `tree ${treeCount++}`,
): string {
  const random = new SeededRandom(seed);
  const small = Array.from({ length: 50 }, (_, n) => [
    `notes/${n % 5}/${n}`,
    random.bytes(n * 997),
  ]);
  return writeTree({ ...Object.fromEntries(small), 'video.bin': random.bytes(largeMib * MIB) });
}

export function newTarget(): string {
  return join(scratchFolder(), 'copy');
}

export async function checkFetches(t: Test, cluster: Cluster, remote: string, source: string) {
  const target = newTarget();
  await cluster.ok('get', '-r', remote, target);
  t.same(fingerprint(target), fingerprint(source), `${remote} comes back whole`);
}

let tripCount = 0;

export async function checkRoundTrip(t: Test, cluster: Cluster, source = sampleTree(10)) {
  const remote = `/trip-${tripCount++}`;
  await cluster.ok('put', '-r', source, remote);
  await checkFetches(t, cluster, remote, source);
}
