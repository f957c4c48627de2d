/** `npm run fuzz -- [SECONDS] [SEED]`. It prints what it finds, in base64. */
import { MIB } from '../../src/base/limits.js';
import { SeededRandom } from '../sim/random.js';
import { Fuzzer } from './fuzzer.js';
import { fuzzTargets } from './targets.js';

/** Node's own option caps only the heap, and Buffers lie outside it. */
const MAX_RESIDENT_BYTES = 512 * MIB;

const [seconds = 600, seed = 1] = process.argv.slice(2).map(Number);
const targets = await fuzzTargets();
const fuzzer = new Fuzzer(targets, new SeededRandom(seed));
const peakBytes = () => 1024 * process.resourceUsage().maxRSS;
for (
  const untilMs = performance.now() + 1000 * seconds;
  performance.now() < untilMs && peakBytes() < MAX_RESIDENT_BYTES;
)
  await fuzzer.turn();

const findings = [...fuzzer.findings.values()];
console.log(
  JSON.stringify(
    { targets: targets.size, ...fuzzer.counts, peakMiB: Math.round(peakBytes() / MIB), findings },
    undefined,
    2,
  ),
);
process.exit(findings.length > 0 || peakBytes() >= MAX_RESIDENT_BYTES ? 1 : 0);
