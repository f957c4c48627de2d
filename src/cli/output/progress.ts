/**
 * The progress line on a terminal's stderr. A `ProgressLine` owns a timer, which redraws it until
 * `stop` erases it. The first drawing comes only after a delay, so a short transfer shows nothing.
 */
import { formatDuration, formatSize } from '../../base/values/units.js';
import type { Progress } from '../../client/backend/transfer.js';
import type { ClusterStatus } from '../../protocol/status.js';
import { isTerminal, showTransientLine } from './output.js';
import { describeRepair } from './status-text.js';

const REDRAW_MS = 250;
/** The rate is averaged over this much of the recent past. */
const RATE_WINDOW_MS = 5000;
const BAR_WIDTH = 20;

export function describeProgress({ bytes, totalBytes }: Progress, bytesPerSecond: number): string {
  const rate = `${formatSize(bytesPerSecond)}/s`;
  if (totalBytes === undefined || totalBytes === 0) return `${formatSize(bytes)}  ${rate}`;
  const share = Math.min(1, bytes / totalBytes);
  const bar = '#'.repeat(Math.floor(share * BAR_WIDTH)).padEnd(BAR_WIDTH, '-');
  const leftMs = (1000 * Math.max(0, totalBytes - bytes)) / bytesPerSecond;
  const left = Number.isFinite(leftMs) ? `${formatDuration(leftMs)} left` : 'waiting';
  return `[${bar}] ${Math.floor(share * 100)}%  ${formatSize(bytes)} of ${formatSize(totalBytes)}  ${rate}  ${left}`;
}

export class ProgressLine {
  #progress: Progress = { bytes: 0, totalBytes: undefined };
  #samples = [{ atMs: performance.now(), bytes: 0 }];
  readonly #timer = setInterval(() => this.#draw(), REDRAW_MS);

  readonly update = (progress: Progress): void => {
    this.#progress = progress;
  };

  stop(): void {
    clearInterval(this.#timer);
    showTransientLine('');
  }

  #draw(): void {
    const now = { atMs: performance.now(), bytes: this.#progress.bytes };
    const [oldest = now] = this.#samples;
    this.#samples = [...this.#samples.filter(({ atMs }) => now.atMs - atMs < RATE_WINDOW_MS), now];
    showTransientLine(
      describeProgress(
        this.#progress,
        (1000 * (now.bytes - oldest.bytes)) / (now.atMs - oldest.atMs),
      ),
    );
  }
}

/**
 * Runs `work`, and on a terminal shows the progress of repair from the statuses that it reports.
 */
export async function withRepairProgress<T>(
  quiet: boolean | undefined,
  work: (onStatus?: (status: ClusterStatus) => void) => Promise<T>,
): Promise<T> {
  if (quiet || !isTerminal()) return work();
  return work((status) =>
    showTransientLine(
      status.repair.packsLeft > 0 ? describeRepair(status) : 'Waiting for the nodes',
    ),
  ).finally(() => showTransientLine(''));
}
