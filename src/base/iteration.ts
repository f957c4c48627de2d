/** Works through the items, `concurrency` at a time. Even after a failure, it settles only once no work is running. */
export async function forEachConcurrently<T>(
  concurrency: number,
  items: readonly T[],
  work: (item: T) => Promise<void>,
): Promise<void> {
  const queue = items.values();
  const worker = async (): Promise<void> => {
    for (const item of queue) await work(item);
  };
  for (const outcome of await Promise.allSettled(Array.from({ length: concurrency }, worker)))
    if (outcome.status === 'rejected') throw outcome.reason;
}

export function indexes(first: number, count: number): number[] {
  return Array.from({ length: count }, (_, offset) => first + offset);
}

/** Bounds a map or a set after one insertion, by dropping the key that was inserted first. */
export function evictOldest<K>(collection: Map<K, unknown> | Set<K>, maxSize: number): void {
  const [oldest] = collection.keys();
  if (oldest !== undefined && collection.size > maxSize) collection.delete(oldest);
}

export function countEach<T>(items: T[]): Map<T, number> {
  const counts = new Map<T, number>();
  for (const item of items) counts.set(item, (counts.get(item) ?? 0) + 1);
  return counts;
}

/** Sorts by a rank that is worked out once for each item, in their order. Equal ranks keep that order. */
export function sortedBy<T>(items: T[], rank: (item: T) => number): T[] {
  const ranked = items.map((item) => ({ item, rank: rank(item) }));
  return ranked.sort((a, b) => a.rank - b.rank).map(({ item }) => item);
}
