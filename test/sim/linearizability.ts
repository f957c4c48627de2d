/** One call on a register. A write that failed may take effect at any later time, so it ends at Infinity. */
export interface Access {
  kind: 'read' | 'write';
  value: string;
  startMs: number;
  endMs: number;
}

/**
 * Why a history of one register, in which no value is written twice, is not linearizable.
 *
 * This is the zone method of Gibbons and Korach. A value must be current from the earliest end to the
 * latest start among its write and its reads. Two such spans may not overlap. Where the latest start
 * comes first, the value needs just one moment between the two, which no other's span may cover.
 */
export function findViolation(history: Access[]): string | undefined {
  const zones = [];
  for (const value of new Set(history.map((access) => access.value))) {
    const accesses = history.filter((access) => access.value === value);
    const write = accesses.find(({ kind }) => kind === 'write');
    if (!write || accesses.some(({ endMs }) => endMs < write.startMs))
      return `${value} was read before it was written`;
    zones.push({
      value,
      firstEnd: Math.min(...accesses.map(({ endMs }) => endMs)),
      lastStart: Math.max(...accesses.map(({ startMs }) => startMs)),
    });
  }
  for (const one of zones) {
    const other = zones.find(
      (zone) => zone !== one && zone.firstEnd < one.lastStart && one.firstEnd < zone.lastStart,
    );
    if (other) return `${one.value} and ${other.value} must each have come before the other`;
  }
  return undefined;
}
