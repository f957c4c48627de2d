/** Finds the endangered files that a caller of `status` may read. */
import { present } from '../../base/errors.js';
import type { UserView } from '../../catalog/permissions/user-view.js';
import type { ClusterStatus } from '../../protocol/status.js';
import type { ClusterView } from '../log/cluster-view.js';
import type { HealthScan } from '../repair/health-scan.js';

const MAX_LISTED_FILES = 50;
/** How many files, or parts of files, each of the two searches looks at. */
const MAX_SEARCHED = 5000;

interface Search {
  /** The margin of each file that was found, by path. */
  margins: Map<string, number>;
  /** False if the search stopped at its limit. */
  isComplete: boolean;
}

export function filesAtRisk(
  parts: ClusterView,
  healthScan: HealthScan,
  view: UserView | undefined,
): Pick<ClusterStatus, 'filesAtRisk' | 'filesAtRiskCapped'> {
  if (!view) return { filesAtRisk: [] };
  const worst = searchWorstPacks(parts, healthScan, view);
  // The worst packs may all belong to other users, so the caller's own folders are searched as well.
  const { margins, isComplete } =
    worst.isComplete || worst.margins.size >= MAX_LISTED_FILES
      ? worst
      : searchOwnFolders(parts, view, worst.margins);
  return {
    filesAtRisk: [...margins]
      .sort(([, a], [, b]) => a - b)
      .slice(0, MAX_LISTED_FILES)
      .map(([path, margin]) => ({ path, tolerates: Math.max(-1, margin) })),
    filesAtRiskCapped: !isComplete || margins.size > MAX_LISTED_FILES || undefined,
  };
}

function searchWorstPacks(
  { catalog }: ClusterView,
  { worst, packs }: HealthScan,
  view: UserView,
): Search {
  const margins = new Map<string, number>();
  let room = MAX_SEARCHED;
  for (const { number, margin } of worst) {
    if (room <= 0 || margins.size >= MAX_LISTED_FILES) return { margins, isComplete: false };
    const paths = catalog.tree.pathsUsing(number, room);
    room -= paths.length;
    for (const path of paths)
      if (margins.size <= MAX_LISTED_FILES && !margins.has(path) && view.mayRead(path))
        margins.set(path, margin);
  }
  return { margins, isComplete: room > 0 && worst.length === packs.degraded + packs.unavailable };
}

/** Adds to `margins` from the caller's home, and then from the folders that are granted to the caller. */
function searchOwnFolders(
  parts: ClusterView,
  view: UserView,
  margins: Map<string, number>,
): Search {
  const packMargins = new Map<number, number | undefined>();
  let room = MAX_SEARCHED;
  for (const top of view.readableRoots()) {
    const uses = parts.catalog.tree.packsBelow(top, room);
    for (const { entry, pack } of uses) {
      if (pack === null) continue;
      if (!packMargins.has(pack)) packMargins.set(pack, marginIfAtRisk(parts, pack));
      const margin = packMargins.get(pack);
      const path = margin === undefined ? undefined : view.pathIfReadable(entry);
      if (margin !== undefined && path !== undefined)
        margins.set(path, Math.min(margin, margins.get(path) ?? margin));
    }
    room -= uses.length;
    if (room <= 0 || margins.size > MAX_LISTED_FILES) return { margins, isComplete: false };
  }
  return { margins, isComplete: true };
}

function marginIfAtRisk({ catalog, presence }: ClusterView, pack: number): number | undefined {
  const { m, shards } = present(catalog.packs.facts(pack, 1)[0]);
  const missing = shards.filter(({ node, isInvalid }) => isInvalid || !presence.isUp(node));
  return missing.length > 0 ? m - missing.length : undefined;
}
