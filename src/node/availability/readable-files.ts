/** Counts the files that can be read whole: now, and with the machines that were on in the recorded hours. */
import type { HourRecord } from '../../catalog/cluster/lab.js';
import type { FileCounts } from '../../protocol/status.js';
import type { HealthScan, ScanParts } from '../repair/health-scan.js';
import { sampleFiles, turnTaker } from './file-sample.js';
import { shareOn } from './habits.js';

/** Up to this many files are counted one by one. Of more, a sample of this size is. */
const MAX_COUNTED = 20_000;
/** The files whose hours are replayed, and the packs of each that stand for it. */
const MAX_REPLAYED = 1000;
const PACKS_PER_FILE = 8;

export interface UnreadableFiles {
  files: FileCounts;
  /** An even choice of the packs that those files lack. */
  packs: Set<number>;
}

export async function unreadableFiles(
  parts: ScanParts,
  top: number,
  { packs, unreadable }: HealthScan,
): Promise<UnreadableFiles> {
  const { tree, contents } = parts.catalog;
  const { type, files } = tree.row(top);
  const total = type === 'directory' ? files : 1;
  const found = new Set<number>();
  if (packs.unavailable === 0) return { files: { total, unreadable: 0 }, packs: found };
  const takeTurn = turnTaker(parts);
  const sample = await sampleFiles(parts, top, MAX_COUNTED);
  let count = 0;
  for (const { content, size } of sample) {
    let isReadable = true;
    for (const pack of content === null ? [] : contents.packsOf(content, size)) {
      isReadable &&= !unreadable.has(pack);
      if (unreadable.has(pack) && found.size < MAX_COUNTED) found.add(pack);
      else if (!isReadable && found.size >= MAX_COUNTED) break;
      await takeTurn();
    }
    count += Number(!isReadable);
  }
  const isEstimate = total > MAX_COUNTED || undefined;
  const scaled = isEstimate ? Math.round((count * total) / Math.max(1, sample.length)) : count;
  return { files: { total, unreadable: Math.min(total, scaled), isEstimate }, packs: found };
}

/** For each record, the share of the files at or below an entry that its machines could serve as they lie now. */
export async function replay(
  parts: ScanParts,
  top: number,
  records: HourRecord[],
): Promise<number[]> {
  const { contents, packs, nodes } = parts.catalog;
  const takeTurn = turnTaker(parts);
  const hours = records.map((record) => ({
    on: new Set(record.on),
    off: new Set(record.off),
    isBusy: shareOn(record) >= 0.5,
  }));
  const served = new Map<string, boolean[]>();

  /** In which hours a pack could be read. A machine that has joined since counts as on whenever most were. */
  function hoursOf(number: number): boolean[] {
    const [pack] = packs.facts(number, 1);
    const holders = (pack?.shards ?? [])
      .flatMap(({ node, isInvalid }) =>
        isInvalid || nodes.get(node)?.standing === 'removed' ? [] : node,
      )
      .sort((a, b) => a - b);
    const k = pack?.k ?? 0;
    const key = `${k}:${holders.join()}`;
    const known =
      served.get(key) ??
      hours.map(
        ({ on, off, isBusy }) =>
          holders.filter((id) => on.has(id) || (isBusy && !off.has(id))).length >= k,
      );
    served.set(key, known);
    return known;
  }

  const sample = records.length > 0 ? await sampleFiles(parts, top, MAX_REPLAYED) : [];
  const missCounts = records.map(() => 0);
  for (const { content, size } of sample) {
    const numbers = new Set<number>();
    for (let part = 0; content !== null && size > 0 && part < PACKS_PER_FILE; part++) {
      const position = Math.floor(((size - 1) * part) / (PACKS_PER_FILE - 1));
      for (const { pack } of contents.extents(content, position, position + 1, 1))
        numbers.add(pack);
    }
    const all = [...new Set([...numbers].map(hoursOf))];
    missCounts.forEach((count, at) => {
      if (!all.every((readable) => readable[at])) missCounts[at] = count + 1;
    });
    await takeTurn(50);
  }
  return missCounts.map((count) => 1 - count / Math.max(1, sample.length));
}
