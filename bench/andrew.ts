import { join } from 'node:path';
import { table } from '../src/cli/output/output.js';
import { Cluster } from '../test/lab/cluster.js';
import { scratchFolder, writeTree } from '../test/lab/files.js';
import { bash, startMount } from '../test/lab/gateway.js';
import { Lan } from '../test/lab/lan.js';
import { LANSTORE, Process } from '../test/lab/process.js';
import { median } from './measure.js';

/** The five phases of the Andrew benchmark (Howard et al., 1988), on the mount and on a local disk. The sources are generated. */

const NODES = 10;
const FOLDERS = 20;
const FILES = 70;
const FUNCTIONS = 30;
const PHASES = {
  'make folders': '(cd "$SOURCE"; find . -type d) | xargs mkdir -p',
  copy: 'cp -r "$SOURCE/." .',
  scan: 'find . -exec stat {} + > /dev/null; ls -lR > /dev/null; du -s > /dev/null',
  read: 'grep -rc return . > /dev/null; find . -type f -exec wc {} + > /dev/null',
  compile:
    'for file in */*/*.c; do cc -O1 -c -o "${file%.c}.o" "$file"; done; cc -o program */*/*.o; ./program',
  'then sync': 'sync .',
};

function writeSources(run: number): string {
  const body = (file: number) =>
    Array.from(
      { length: FUNCTIONS },
      (_, at) =>
        `int f${file}_${at}(int x) {\n  for (int i = 0; i < ${at + run}; i++) x = x * ${file + 3} % 1009 + i;\n  return x;\n}\n`,
    ).join('');
  const files = Array.from({ length: FILES }, (_, at) => [
    `part${at % 4}/unit${at % FOLDERS}/file${at}.c`,
    `#include <stdio.h>\n${body(at)}${at === 0 ? 'int main(void) { return 0; }\n' : ''}`,
  ]);
  return writeTree(Object.fromEntries(files));
}

export async function measureAndrew(runs: number): Promise<string[]> {
  const lan = new Lan({ hosts: NODES + 1, rate: '1gbit', isTuned: true });
  const cluster = new Cluster({ nodes: NODES, code: '7+3', site: lan });
  const ends: (() => unknown)[] = [];
  try {
    await cluster.found();
    await cluster.fill();
    // Only the network's namespace, so that the mount shows outside it.
    const launch = (args: string[]) =>
      new Process(lan.networkOnly(cluster.clientHost, [...LANSTORE, ...args]), {
        env: { LANSTORE_HOME: cluster.home },
      });
    const { folder } = await startMount({ teardown: (end) => ends.push(end) }, launch);
    const times = Object.keys(PHASES).map(() => [[], []] as number[][]);
    for (let run = 0; run < runs; run++) {
      console.error(`andrew, run ${run + 1} of ${runs}`);
      const source = writeSources(run);
      for (const [side, top] of [scratchFolder(), folder].entries()) {
        await bash(`mkdir run-${run}`, top);
        for (const [phase, script] of Object.values(PHASES).entries()) {
          const startMs = performance.now();
          await bash(script, join(top, `run-${run}`), { SOURCE: source });
          times[phase][side].push((performance.now() - startMs) / 1000);
        }
      }
    }
    const medians = times.map((sides) => sides.map(median));
    const total = [0, 1].map((side) => medians.reduce((sum, pair) => sum + pair[side], 0));
    const rows = [...medians, total].map(([local, mounted], at) => [
      Object.keys(PHASES)[at] ?? 'all',
      local.toFixed(2),
      mounted.toFixed(2),
      (mounted / local).toFixed(1),
    ]);
    return table([['', 'local s', 'mount s', 'ratio'], ...rows], [1, 2, 3]);
  } finally {
    for (const end of ends) await end();
    await cluster.close();
  }
}
