/** Runs a transfer for a command, with its progress line, summary and exit code. */
import { formatSize, plural } from '../base/values/units.js';
import type { Problem, TransferOptions, TransferReport } from '../client/backend/transfer.js';
import type { LanStore } from '../client/store.js';
import { warnOfWaiting } from './output/journal-text.js';
import { isTerminal, type OutputFlags, printError, printJson, printNote } from './output/output.js';
import { ProgressLine } from './output/progress.js';
import { withStore, withStoreOrJournal } from './with-store.js';

export interface TransferFlags extends OutputFlags {
  recursive?: boolean;
  version?: number;
}

export function transfer(
  verb: 'Stored' | 'Fetched' | 'Copied' | 'Pinned' | 'Verified',
  { recursive, json, quiet }: TransferFlags,
  run: (store: LanStore, options: TransferOptions) => Promise<TransferReport>,
): Promise<void> {
  return (verb === 'Stored' ? withStoreOrJournal : withStore)(async (store, stop) => {
    const startMs = performance.now();
    const isWatched = isTerminal() && !quiet;
    const line = isWatched ? new ProgressLine() : undefined;
    const report = await run(store, {
      ...stop,
      recursive,
      onProgress: line?.update,
      onProblem: ({ error }) => printError(error.message),
    }).finally(() => line?.stop());
    const { files, bytes, problemCount, target } = report;
    // The exit code is set before printing, since a reader that leaves early ends the process.
    if (problemCount > 0) process.exitCode = 1;
    if (json) await printJson({ ...report, problems: problemsAsJson(report.problems) });
    const isJournaled = verb === 'Stored' && store.isOffline;
    const done = `${isJournaled ? 'Journaled' : verb} ${plural(files, 'file')}, ${formatSize(bytes)}${report.unchanged > 0 ? ` (${report.unchanged} unchanged)` : ''}`;
    if (isJournaled && !quiet)
      printNote('It is only on this machine until you run "lanstore sync".');
    else if (verb === 'Stored') warnOfWaiting(store, target);
    const seconds = (performance.now() - startMs) / 1000;
    if (problemCount > 0 && recursive)
      printError(`${done}, and left out ${plural(problemCount, 'item')} named above.`);
    if (problemCount === 0 && isWatched)
      printNote(
        `${done}, as ${target} in ${seconds.toFixed(1)} s (${formatSize(bytes / seconds)}/s).`,
      );
  });
}

export function problemsAsJson(problems: Problem[]): object[] {
  return problems.map(({ path, error: { code, message } }) => ({ path, code, message }));
}
