import { levelOf } from '../../src/catalog/commands/command-table.js';
import { SimCluster } from './cluster.js';

/** One node that applies its log as the first release does. */
export function startAtFirstLevel(): Promise<SimCluster> {
  return SimCluster.start(1, 'auto', { release: { protocol: { oldest: 1, newest: 1 }, levelOf } });
}

/** Restarts every node with this release, and waits for the level to rise. */
export async function upgrade(sim: SimCluster): Promise<void> {
  for (const machine of sim.machines) {
    await sim.do(machine.shutDown());
    machine.release = undefined;
    machine.start();
    await sim.clock.advance(6000);
  }
  await sim.untilStatus(({ protocol }) => protocol.level >= 2);
}

export async function collect<T>(items: AsyncIterable<T>): Promise<T[]> {
  const all: T[] = [];
  for await (const item of items) all.push(item);
  return all;
}
