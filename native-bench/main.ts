/** `npm run native-bench [-- PART...]`: see docs/native-code.md. */
import { cpus } from 'node:os';
import { ISAL_HEADER } from '../test/fec/isal.js';
import { missing } from '../test/lab/needs.js';
import { benchCodecs, benchKernels, benchPacks } from './coding.js';
import { benchHashes, benchSealing } from './crypto.js';
import { benchUdp } from './udp.js';

const PARTS: Record<string, () => Promise<void>> = {
  codecs: benchCodecs,
  kernels: benchKernels,
  packs: benchPacks,
  hashes: benchHashes,
  sealing: benchSealing,
  udp: benchUdp,
};

const chosen = process.argv.length > 2 ? process.argv.slice(2) : Object.keys(PARTS);
const unknown = chosen.find((name) => !Object.hasOwn(PARTS, name));
if (unknown !== undefined) {
  console.error(`There is no part "${unknown}". The parts are ${Object.keys(PARTS).join(', ')}.`);
  process.exit(2);
}
if (chosen.some((name) => name === 'codecs' || name === 'kernels') && missing('cc', ISAL_HEADER)) {
  console.error(
    'The parts codecs and kernels need a C compiler and ISA-L. On Debian, install libisal-dev.',
  );
  process.exit(1);
}

console.log(`${cpus().length} cores of ${cpus()[0]?.model}, Node ${process.version}.`);
console.log('Rates are in GB of data for each CPU second, of all threads together.');
for (const name of chosen) await PARTS[name]();
