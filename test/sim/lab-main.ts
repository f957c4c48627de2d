/** `npm run sim:lab -- week|messages`: the figures of docs/choosing-a-code.md. */
import { KIB } from '../../src/base/limits.js';
import { table } from '../../src/cli/output/output.js';
import { SimCluster } from './cluster.js';
import { type Habits, simulateWeek } from './lab-week.js';

const LABS: Record<string, Habits> = {
  'mostly left on': { alwaysOn: 20, usedShare: 0.9, leftOnShare: 0.9 },
  'half left on': { alwaysOn: 20, usedShare: 0.9, leftOnShare: 0.5 },
  'off at night, 20 stay on': { alwaysOn: 20, usedShare: 0.9, leftOnShare: 0 },
  'all off at night': { alwaysOn: 0, usedShare: 0.9, leftOnShare: 0 },
  'all off, 70% used a day': { alwaysOn: 0, usedShare: 0.7, leftOnShare: 0 },
};
const CODES = [
  [10, 3],
  [10, 6],
  [6, 6],
  [3, 6],
];

function week(): string[][] {
  const percent = (share: number) => `${(100 * share).toFixed(2)}%`;
  const rows = Object.entries(LABS).flatMap(([name, habits]) =>
    CODES.map(([maxK, m]) => {
      const { readable, writable, repairReads, lostPacks } = simulateWeek({ maxK, m }, habits);
      return [
        name,
        `${maxK}+${m}`,
        ...[readable.work, readable.rest, writable.work, writable.rest].map(percent),
        repairReads.toFixed(2),
        String(lostPacks),
      ];
    }),
  );
  return [
    [
      'lab',
      'code',
      'readable 9-17',
      'otherwise',
      'writable 9-17',
      'otherwise',
      'repair reads',
      'packs lost',
    ],
    ...rows,
  ];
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

if (process.argv[2] === 'week') console.log(table(week()).join('\n'));
else if (process.argv[2] === 'messages') {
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
  console.error('Usage: npm run sim:lab -- week|messages');
  process.exitCode = 2;
}
