/** Words the answer of `node can-stop` for the terminal. */
import { listedNames } from '../../base/text.js';
import type { StopReport } from '../../protocol/stop-report.js';

const ALL_GOES_ON = 'every file stays readable, and writes go on';
const CLEAN_SHUTDOWN =
  'Shut down cleanly, so that the votes pass to other machines. A power cut would stop writes.';

export function describeStop(report: StopReport): string[] {
  const { canStop, nodes, alreadyOff = [], needsCleanShutdown } = report;
  const areOff = `${listedNames(alreadyOff)} ${alreadyOff.length === 1 ? 'is' : 'are'} off already`;
  if (alreadyOff.length === nodes.length)
    return canStop
      ? [`${areOff}, and can stay off: ${ALL_GOES_ON}.`]
      : [
          `${areOff}, and not everything works now.`,
          ...describeReasons(report),
          '"lanstore status" says what to do, such as which machines to switch on.',
        ];
  return [
    `${listedNames(nodes)} ${canStop ? `can stop: ${ALL_GOES_ON}` : 'cannot stop now'}.`,
    ...(alreadyOff.length > 0 ? [`Of these, ${areOff}.`] : []),
    ...describeReasons(report),
    ...(canStop && needsCleanShutdown ? [CLEAN_SHUTDOWN] : []),
  ];
}

function describeReasons({ reasons, examples, unreadableFiles }: StopReport): string[] {
  if (examples.length === 0) return reasons;
  return [
    ...reasons,
    `The unreadable files${examples.length < unreadableFiles ? ' include' : ''}:`,
    ...examples.map((path) => `  ${path}`),
  ];
}
