/** The benchmarks and the simulator's commands are neither type-checked nor run by the suites, so a rename can break them. */
import { build } from 'esbuild';
import t from 'tap';

const PROGRAMS = [
  'bench/main.ts',
  'native-bench/main.ts',
  'test/fuzz/main.ts',
  'test/releases/store.ts',
  'test/sim/lab-main.ts',
  'test/sim/planted-main.ts',
];

for (const program of PROGRAMS)
  t.test(`${program} finds all that it imports`, async (t) => {
    const options = { bundle: true, write: false, format: 'esm', packages: 'external' } as const;
    await t.resolves(build({ ...options, platform: 'node', entryPoints: [program] }));
  });
