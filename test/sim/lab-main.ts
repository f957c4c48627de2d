/** `npm run sim:lab -- week|losses|messages`: the figures of docs/availability.md and docs/consensus.md. */
import { parseArgs } from 'node:util';
import { KIB } from '../../src/base/limits.js';
import { parseCode } from '../../src/base/values/setting-values.js';
import { table } from '../../src/cli/output/output.js';
import { SimCluster } from './cluster.js';
import { LABS, missedTargets } from './lab-targets.js';
import {
  isLost,
  PACK_BYTES,
  simulateLab,
  type StoredFile,
  sum,
  type WeekResult,
} from './lab-week.js';
import { SeededRandom } from './random.js';

const { values, positionals } = parseArgs({
  allowPositionals: true,
  options: {
    seeds: { type: 'string', default: '5' },
    first: { type: 'string', default: '1' },
    weeks: { type: 'string', default: '2' },
    code: { type: 'string', default: 'auto' },
    lab: { type: 'string', default: '' },
  },
});
const code = parseCode(values.code);
const fixedCode = code === 'auto' ? undefined : code;

function percent(share: number, digits = 2): string {
  // Rounded down, so that a miss never shows as 100%.
  return Number.isNaN(share)
    ? ''
    : `${(Math.floor(10 ** (digits + 2) * share + 1e-9) / 10 ** digits).toFixed(digits)}%`;
}

/** Each figure is the worst of the seeds. Exits with 1 if one of them misses a target. */
function week(): void {
  const rows = [
    'lab|code|readable 9-17|large files|otherwise|large files|always, otherwise|writable 9-17|otherwise|disk|repair|recoding|fullest PC|lost'.split(
      '|',
    ),
  ];
  const misses: string[] = [];
  for (const lab of LABS.filter(({ name }) => name.includes(values.lab))) {
    const results = Array.from({ length: Number(values.seeds) }, (_, at) =>
      simulateLab({
        ...lab.options,
        fixedCode,
        seed: at + Number(values.first),
        weeks: Number(values.weeks),
      }),
    );
    const least = (of: (result: WeekResult) => number) => percent(Math.min(...results.map(of)));
    const most = (of: (result: WeekResult) => number) => Math.max(...results.map(of));
    rows.push([
      lab.name,
      fixedCode ? values.code : results.map(({ codes }) => codes.join('>') || '18+6').join(' '),
      least(({ readable }) => readable.all.day),
      least(({ readable }) => readable.large.day),
      least(({ readable }) => readable.all.rest),
      least(({ readable }) => readable.large.rest),
      least(({ readable }) => Math.min(readable.always.rest, readable.alwaysLarge.rest)),
      least(({ writable }) => writable.day),
      least(({ writable }) => writable.rest),
      ...(['disk', 'repairReads', 'recodingReads', 'unevenness'] as const).map((figure) =>
        most((result) => result[figure]).toFixed(2),
      ),
      String(most(({ lostFiles }) => lostFiles)),
    ]);
    results.forEach((result, at) =>
      misses.push(
        ...missedTargets(lab, result).map(
          (miss) => `${lab.name}, seed ${at + Number(values.first)}: ${miss}`,
        ),
      ),
    );
  }
  console.log(table(rows).join('\n'));
  if (fixedCode) return;
  console.log(misses.length === 0 ? 'All targets are met.' : `Missed:\n${misses.join('\n')}`);
  if (misses.length > 0) process.exitCode = 1;
}

/** The share of files lost when disks of 200 die at once, as the mean over random choices of the disks. */
function losses(): void {
  const { firstFiles, lastFiles } = simulateLab({ ...LABS[2].options, seed: 1, weeks: 1 });
  const { lastFiles: fixedFiles } = simulateLab({
    ...LABS[2].options,
    fixedCode: { maxK: 10, m: 3 },
    seed: 1,
    weeks: 1,
  });
  const random = new SeededRandom(1);
  const pcs = Array.from({ length: 200 }, (_, id) => id);
  const trials = 2000;
  const isLarge = ({ bytes }: StoredFile) => bytes >= 2 ** 30;
  const grouped = (files: StoredFile[]) => (count: number) => {
    const runs = [...new Map(files.map((file) => [file.packs, file])).values()];
    const lost = Array.from({ length: trials }, () => {
      const dead = new Set(random.sample(pcs, count));
      const gone = new Set(runs.filter((run) => isLost(run, dead)).map(({ packs }) => packs));
      return gone.size === 0 ? [] : files.filter(({ packs }) => gone.has(packs));
    }).flat();
    return [
      lost.length / files.length,
      lost.filter(isLarge).length / files.filter(isLarge).length,
    ].map((share) => share / trials);
  };
  // Release 0.1.0 picks 13 machines at random for each pack, so its share follows from the hypergeometric distribution.
  const scattered = (count: number) => {
    const choose = (n: number, k: number): number => (k === 0 ? 1 : (choose(n - 1, k - 1) * n) / k);
    const survives =
      sum([0, 1, 2, 3].map((hit) => choose(count, hit) * choose(200 - count, 13 - hit))) /
      choose(200, 13);
    return [lastFiles, lastFiles.filter(isLarge)].map(
      (files) =>
        sum(files.map(({ bytes }) => 1 - survives ** Math.ceil(bytes / PACK_BYTES))) / files.length,
    );
  };
  const [{ k, m }] = lastFiles[0].packs;
  const placements = {
    'release 0.1.0, 10+3': scattered,
    'groups, 10+3': grouped(fixedFiles),
    'auto with no history, 18+6': grouped(firstFiles),
    [`auto once learnt, ${k}+${m}`]: grouped(lastFiles),
  };
  const rows = Object.entries(placements).map(([name, sharesWith]) => [
    name,
    ...[4, 8, 16].flatMap((count) =>
      sharesWith(count).map((share) => `${(100 * share).toFixed(4)}%`),
    ),
  ]);
  const header = ['placement', ...[4, 8, 16].flatMap((count) => [`${count} disks`, 'large files'])];
  console.log(table([header, ...rows]).join('\n'));
}

/** Whole nodes, counting the datagrams that each sends and receives. */
async function messages(nodes: number): Promise<string[]> {
  const sim = await SimCluster.start(nodes, '7+3');
  const countsOf = () =>
    sim.machines.map(({ running }) =>
      running ? running.socket.counts.sent + running.socket.counts.received : 0,
    );
  async function during(work: () => Promise<unknown>) {
    const before = countsOf();
    const startMs = sim.clock.nowMs();
    await work();
    const moved = countsOf().map((count, at) => count - before[at]);
    const learners = moved.filter((_, at) => !sim.machines[at].isVoter);
    return {
      leader: moved[sim.machines.indexOf(sim.leader)],
      learner: learners.reduce((a, b) => a + b) / learners.length,
      seconds: (sim.clock.nowMs() - startMs) / 1000,
    };
  }
  await sim.write('/first', KIB);
  await sim.clock.advance(40_000);
  const idle = await during(() => sim.clock.advance(100_000));
  const busy = await during(async () => {
    for (let number = 0; number < 1000; number++) await sim.do(sim.store.mkdir(`/${number}`));
  });

  for (const machine of sim.machines) machine.cutPower();
  const morningMs = sim.clock.nowMs();
  for (const machine of sim.machines)
    sim.clock.after(sim.random.below(60_000), () => machine.start());
  await sim.clock.advance(70_000);
  await sim.untilStatus(({ nodes }) => nodes.every(({ state }) => state === 'up'));
  const morning = countsOf().reduce((a, b) => a + b) / nodes;
  if (sim.errors.length > 0 || sim.clock.nowMs() - morningMs > 75_000)
    throw sim.errors[0] ?? new Error('The morning was slow');
  sim.close();
  return [
    nodes,
    ...[
      idle.leader / idle.seconds,
      idle.learner / idle.seconds,
      busy.leader / 1000,
      busy.learner / 1000,
      morning,
    ].map((figure) => figure.toFixed(1)),
  ].map(String);
}

const [command = 'week'] = positionals;
if (command === 'week') week();
else if (command === 'losses') losses();
else if (command === 'messages') {
  const rows = [
    [
      'nodes',
      'idle leader /s',
      'idle learner /s',
      'leader /change',
      'learner /change',
      'any node, in a morning',
    ],
  ];
  for (const nodes of [10, 50, 200]) rows.push(await messages(nodes));
  console.log(table(rows).join('\n'));
} else {
  console.error(
    'Usage: npm run sim:lab -- week [--seeds N] [--first SEED] [--weeks N] [--code K+M] [--lab TEXT] | losses | messages',
  );
  process.exitCode = 2;
}
