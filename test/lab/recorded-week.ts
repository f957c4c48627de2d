/** Gives a cluster of real processes a past, since its leader records only one hour in an hour. */
import { join } from 'node:path';
import { WEEK_HOURS } from '../../src/base/values/availability-values.js';
import { HOUR_MS } from '../../src/base/values/units.js';
import { Catalog } from '../../src/catalog/catalog.js';
import { hourOfWeek } from '../../src/node/availability/habits.js';
import type { Cluster } from './cluster.js';

/**
 * Stops the nodes, and writes the same records of one week into every catalog. `onAt` gives the numbers of the machines
 * that were on, with Monday as day 0, and none for an hour with no record. The week ends with this hour in UTC, so
 * the leader adds no record for half an hour. The caller starts the nodes again.
 */
export async function recordWeek(
  cluster: Cluster,
  onAt: (day: number, hour: number) => number[],
): Promise<void> {
  const numbers = [...cluster.nodes.keys()];
  await cluster.kill(...numbers);
  const endHour = Math.floor(Date.now() / HOUR_MS);
  for (const number of numbers) {
    const catalog = new Catalog(join(cluster.dataOf(number), 'catalog.db'));
    const nodes = catalog.nodes.active();
    for (let hour = endHour - WEEK_HOURS + 1; hour <= endHour; hour++) {
      const at = hourOfWeek(hour);
      const names = onAt(Math.floor(at / 24), at % 24).map((one) => `pc-${one}`);
      const ids = (isOn: boolean) =>
        nodes.flatMap(({ id, name }) => (names.includes(name) === isOn ? id : []));
      if (names.length > 0) catalog.lab.noteHour({ hour, on: ids(true), off: ids(false) });
    }
    catalog.close();
  }
}
