import { isWithin } from '../../base/paths.js';
import type { MergeNote } from '../../protocol/operations.js';

/** How a change came out where others had changed the same path. No kind of conflict loses data. */
export interface Conflict {
  kind: MergeNote['kind'];
  /** The path as the user knew it. */
  path: string;
  /** The path that the user's change has ended up at. */
  now: string;
  message: string;
}

export function conflictOf(
  operation: { kind: string; path: string; to?: string },
  { kind, path: now }: MergeNote,
): Conflict {
  const path = kind === 'skipped' ? operation.path : (operation.to ?? operation.path);
  const elsewhere = now === path ? '' : ` It is ${now} now.`;
  const messages: Record<MergeNote['kind'], string> = {
    edited: `${path} had been saved since you read it. What this sync has brought is the newest version, and "lanstore versions" has the other.${elsewhere}`,
    renamed: `${path} ${isWithin(now, path) ? 'is a folder' : 'was taken'}, so yours is ${now}.`,
    moved: `${path} had been moved. Your edit is in ${now}.`,
    restored: `${path} had been removed or moved out of your reach, and is back with your edit.${elsewhere}`,
    kept: `${path} is not removed, or not all of it, since it had been changed elsewhere.${elsewhere}`,
    skipped: `${path} is not moved, since it had been removed or moved elsewhere.`,
  };
  return { kind, path, now, message: messages[kind] };
}
