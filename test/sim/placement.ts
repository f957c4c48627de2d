/** Where files lie in a simulated cluster, and policies set through the protocol. */
import type { RequestOf } from '../../src/protocol/calls.js';
import type { ClusterStatus } from '../../src/protocol/status.js';
import { packsOf } from './audit.js';
import type { SimCluster } from './cluster.js';
import type { SimMachine } from './machine.js';

/** The different sets of machines that a file's packs lie on. */
export function machineSetsOf(sim: SimCluster, path: string): SimMachine[][] {
  const sets = packsOf(sim.leader.node.context.catalog, path).map(({ shards }) =>
    sim.machines.filter(({ id }) => shards.some(({ node }) => node === id)),
  );
  return [...new Map(sets.map((set) => [set.map(({ id }) => id).join(), set])).values()];
}

export function codesOf(sim: SimCluster, path: string): string {
  const packs = packsOf(sim.leader.node.context.catalog, path);
  return [...new Set(packs.map(({ code }) => `${code.k}+${code.m}`))].join();
}

/** Resolves once repair has had time to notice all that has changed, and has nothing left to do. */
export async function untilPlaced(sim: SimCluster): Promise<ClusterStatus> {
  await sim.clock.advance(8000);
  return sim.untilStatus(({ repair }) => repair.packsLeft === 0, 600_000);
}

/** Restarts these machines with `--always-on`. */
export async function markAlwaysOn(sim: SimCluster, machines: SimMachine[]): Promise<void> {
  for (const machine of machines) {
    await sim.do(machine.shutDown());
    machine.isAlwaysOn = true;
    machine.start();
    await sim.untilStatus(({ nodes }) =>
      nodes.some(({ name, alwaysOn }) => name === machine.name && alwaysOn),
    );
  }
}

export async function setPolicy(
  sim: SimCluster,
  path: string,
  wanted: RequestOf<'setPolicy'>['wanted'],
) {
  const session = sim.session();
  return (await session.link.change('setPolicy', { path, wanted }).finally(() => session.close()))
    .preview;
}
