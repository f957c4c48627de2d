import {
  ArrowDownToLine,
  Check,
  HardDrive,
  type LucideIcon,
  Moon,
  Replace,
  X,
} from 'lucide-preact';
import { formatDuration } from '../../base/values/units.js';
import type { MachineJson } from '../api.js';
import type { Level } from '../ui/display.js';

export const FULL_SHARE = 0.9;

export function spaceShareOf({ usedBytes, capacityBytes }: MachineJson): number {
  return capacityBytes > 0 ? Math.min(1, usedBytes / capacityBytes) : 0;
}

export function conditionOf(node: MachineJson): { word: string; level: Level; Icon: LucideIcon } {
  if (node.replacedBy !== undefined) return { word: 'replaced', level: 'unknown', Icon: Replace };
  if (node.state === 'down')
    return node.saidGoodbye
      ? { word: 'off', level: 'unknown', Icon: Moon }
      : { word: 'down', level: 'danger', Icon: X };
  if (node.draining)
    return { word: node.drained ? 'drained' : 'draining', level: 'warning', Icon: ArrowDownToLine };
  if (node.disk && node.disk.kind !== 'full')
    return { word: `disk ${node.disk.kind}`, level: 'warning', Icon: HardDrive };
  if (node.full) return { word: 'full', level: 'warning', Icon: HardDrive };
  if (spaceShareOf(node) >= FULL_SHARE)
    return { word: 'nearly full', level: 'warning', Icon: HardDrive };
  return { word: 'up', level: 'safe', Icon: Check };
}

export function lastSeenOf({ state, lastSeenMs }: MachineJson): string {
  if (state === 'up') return 'now';
  return lastSeenMs === undefined ? 'some time ago' : `${formatDuration(lastSeenMs)} ago`;
}
