/**
 * How shards are spread over zones, as pure functions. A pack survives the outage of a zone that has at most m of them.
 */
import { countEach, sortedBy } from '../../base/iteration.js';
import type { CodePolicy } from '../../base/values/setting-values.js';

export interface Zoned {
  id: number;
  zone: string;
}

/** A machine without a zone counts as a zone of its own. */
export function zoneOf({ id, zone }: Zoned): string | number {
  return zone === '' ? id : zone;
}

/** How many shards these machines can take with no more than `perZone` in any zone. */
export function shardsWithin(machines: Zoned[], perZone: number): number {
  const sizes = [...countEach(machines.map(zoneOf)).values()];
  return sizes.reduce((sum, size) => sum + Math.min(size, perZone), 0);
}

/**
 * The k for these machines, below 1 if they are too few. It is reduced if that keeps every zone within m shards, unless
 * data would then take more than twice its size.
 */
export function widthOn(
  machines: Zoned[],
  { maxK, m }: CodePolicy,
): { k: number; keepsZones: boolean } {
  const k = Math.min(maxK, machines.length - m);
  const safeK = Math.min(k, shardsWithin(machines, m) - m);
  const keepsZones = m > 0 && safeK >= Math.min(k, m);
  return { k: keepsZones ? safeK : k, keepsZones };
}

/** Reorders machines: first up to m of each zone, then one more of each zone, and so on. `taken` count as chosen. */
export function acrossZones<M extends Zoned>(machines: M[], m: number, taken: M[] = []): M[] {
  const counts = countEach(taken.map(zoneOf));
  return sortedBy(machines, (machine) => {
    const zone = zoneOf(machine);
    const round = counts.get(zone) ?? 0;
    counts.set(zone, round + 1);
    return round < m ? 0 : round;
  });
}
