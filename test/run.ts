/**
 * Runs tap files side by side, and reports in TAP. `npm test` runs the quick ones, `npm run test:slow`
 * the others, and `npm test -- FILE_OR_FOLDER...` those that it names, quick or slow.
 *
 * Tests with real processes wait much, and suffer when they are kept from the processor. The others
 * run on virtual clocks and do not mind, so they take at a low priority what the first leave over.
 */
import { relative, resolve } from 'node:path';
import { parseArgs } from 'node:util';
import { type Bundle, bundle, ROOT } from './lab/bundle.js';
import { filesBelow } from './lab/files.js';
import { Process } from './lab/process.js';

/**
 * The files and folders of test/ that `npm test` leaves out, so that it ends within five minutes on a slow PC. A file
 * belongs here if it takes more than about 10 s of CPU time, unless it is the broadest test of its part.
 */
const SLOW = [
  'cli/commands/access.test.ts',
  'cli/commands/history.test.ts',
  'cli/commands/maintenance.test.ts',
  'cli/commands/node.test.ts',
  'cli/completion',
  'cli/demo.test.ts',
  'cli/service',
  'client/admin/wake.test.ts',
  'client/cluster/leader-finder.test.ts',
  'client/files/files.test.ts',
  'client/files/mutable-file.test.ts',
  'client/files/versions.test.ts',
  'client/outside/outside.test.ts',
  'client/read',
  'client/shared-stream',
  'client/sync/convergence.test.ts',
  'client/sync/folder-sync.test.ts',
  'client/sync/journal.test.ts',
  'client/write/relay.test.ts',
  'e2e',
  'gateway/attach.test.ts',
  'gateway/clients.test.ts',
  'gateway/fuse/mount.test.ts',
  'gateway/http/transfers.test.ts',
  'gateway/monitoring.test.ts',
  'group/safety.test.ts',
  'node/access/revocation.test.ts',
  'node/availability',
  'node/disk',
  'node/host/sleep.test.ts',
  'node/host/yielding.test.ts',
  'node/lifecycle/recovery.test.ts',
  'node/membership',
  'node/metadata',
  'node/monitoring/true-status.test.ts',
  'node/placement/groups.test.ts',
  'node/repair/collection.test.ts',
  'node/repair/repair.test.ts',
  'node/repair/wide-codes.test.ts',
  'package/installation.test.ts',
  'package/tarball.test.ts',
  'releases',
  'sim',
  'web',
];
/** The longest files start so. Run first, they leave no core idle at the end. */
const FIRST = [
  'e2e/',
  'sim/',
  'web/',
  'cli/commands/maintenance',
  'client/',
  'gateway/',
  'package/',
  'cli/',
];
const SIGNS_OF_REAL_TIME = ['test/lab/process.ts', 'test/lab/until.ts'];
const LANES = 2;
const REAL_TIME = { command: [process.execPath], timeoutS: 400 };
const BACKGROUND = {
  command: ['nice', '-n', '15', process.execPath, '--import=./test/lab/no-hooks.js'],
  // They get little of the processor until the others have ended, so the first of them last as long as the whole run.
  timeoutS: 4800,
};
/** For a file to report its own timeout. */
const GRACE_S = 20;

type Job = [file: string, bundle: Bundle];

const ALL_FILES = filesBelow(resolve(ROOT, 'test'))
  .filter((path) => path.endsWith('.test.ts'))
  .map((path) => relative(ROOT, path));

function filesAt(path: string): string[] {
  const start = relative(ROOT, path);
  const files = ALL_FILES.filter((file) => `${file}/`.startsWith(`${start}/`));
  if (files.length > 0) return files;
  console.error(`${start} is no test file, and no folder with one.`);
  process.exit(2);
}

function chooseFiles(): string[] {
  const { values, positionals } = parseArgs({
    options: { slow: { type: 'boolean' } },
    allowPositionals: true,
  });
  if (positionals.length > 0) return positionals.flatMap((path) => filesAt(resolve(path)));
  const slow = SLOW.flatMap((path) => filesAt(resolve(ROOT, 'test', path)));
  return values.slow ? slow : ALL_FILES.filter((file) => !slow.includes(file));
}

function rankOf([file]: Job): number {
  return [...FIRST, ''].findIndex((start) => file.startsWith(`test/${start}`));
}

function isRealTime([, { sources }]: Job): boolean {
  return sources.some((source) => SIGNS_OF_REAL_TIME.includes(source));
}

const failed: string[] = [];
let doneCount = 0;

async function run(job: Job): Promise<void> {
  const [file, { script }] = job;
  const { command, timeoutS } = isRealTime(job) ? REAL_TIME : BACKGROUND;
  const startMs = performance.now();
  const test = new Process([...command, '--enable-source-maps', script], {
    cwd: ROOT,
    env: { TAP_TIMEOUT: String(timeoutS) },
  });
  const timer = setTimeout(() => test.stop(), (timeoutS + GRACE_S) * 1000);
  // A process that a test has left behind would keep the pipes open.
  test.child.on('exit', () =>
    setTimeout(() => test.child.stdio.forEach((pipe) => pipe?.destroy()), GRACE_S * 1000).unref(),
  );
  const { code, stdout, stderr } = await test.result;
  clearTimeout(timer);

  const isOk = code === 0 && /^1\.\.\d/m.test(stdout) && !/^not ok/m.test(stdout);
  const lines = stdout.split('\n').filter((line) => !line.startsWith('TAP version'));
  const details = isOk
    ? lines.filter((line) => / # SKIP/.test(line)).map((line) => `# ${line.trim()}`)
    : [
        `# Subtest: ${file}`,
        ...lines.map((line) => `    ${line}`),
        ...`${stderr}It ended with ${code}.`.split('\n').map((line) => `# ${line}`),
      ];
  if (!isOk) failed.push(file);
  const time = `# time=${Math.round(performance.now() - startMs)}ms`;
  console.log([...details, `${isOk ? '' : 'not '}ok ${++doneCount} - ${file} ${time}`].join('\n'));
}

async function lane(...queues: Job[][]): Promise<void> {
  for (const queue of queues) for (let job; (job = queue.shift());) await run(job);
}

const jobs = [...(await bundle(chooseFiles()))].sort(
  (a, b) => rankOf(a) - rankOf(b) || a[0].localeCompare(b[0]),
);
const realTime = jobs.filter(isRealTime);
const background = jobs.filter((job) => !isRealTime(job));
console.log(`TAP version 14\n1..${jobs.length}`);
await Promise.all([
  ...Array.from({ length: LANES }, () => lane(realTime)),
  ...Array.from({ length: LANES - 1 }, () => lane(background)),
  // With nothing left to fill the waits, one more real test does.
  lane(background, realTime),
]);
console.log(`# ${jobs.length - failed.length} of ${jobs.length} files passed`);
for (const file of failed) console.log(`# failed: ${file}`);
process.exitCode = failed.length > 0 ? 1 : 0;
