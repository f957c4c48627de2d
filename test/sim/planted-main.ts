/** `npm run sim:planted`: plants each bug in a copy of the source, and runs seeds until the check that is meant for it fails. */
import { cpSync, readFileSync, symlinkSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { scratchFolder } from '../lab/files.js';
import { Process } from '../lab/process.js';
import { PLANTED_BUGS } from './planted-bugs.js';

const MAX_SEEDS = 1000;

const root = fileURLToPath(new URL('../..', import.meta.url));
const copy = scratchFolder();
for (const part of ['src', 'test', 'package.json', 'tsconfig.json'])
  cpSync(join(root, part), join(copy, part), { recursive: true });
for (const part of ['node_modules', 'native']) symlinkSync(join(root, part), join(copy, part));
const { bundle }: typeof import('../lab/bundle.js') = await import(
  join(copy, 'test/lab/bundle.ts')
);

const chosen = PLANTED_BUGS.filter(({ name }) => new RegExp(process.argv[2] ?? '').test(name));
for (const { name, file, good, bad, caughtBy, within = MAX_SEEDS } of chosen) {
  const source = readFileSync(join(copy, file), 'utf8');
  writeFileSync(join(copy, file), source.replace(good, bad));
  const seeds = [String(within), '--jobs', '1', '--bail-on', caughtBy.source];
  const [{ script }] = (await bundle(['test/sim/main.ts'])).values();
  const command = [process.execPath, script, ...seeds];
  const { stdout, stderr } = await new Process(command, { cwd: copy }).result;
  writeFileSync(join(copy, file), source);
  const failures = stdout.match(/^Seed \d+ failed:.*/gm) ?? [];
  const meant = failures.find((failure) => caughtBy.test(failure));
  const others = failures.filter((failure) => failure !== meant);
  console.log(`${name}\n  ${meant ?? `NOT CAUGHT by ${caughtBy} in ${within} seeds ${stderr}`}`);
  if (others.length > 0) console.log(`  Other checks failed ${others.length} times. ${others[0]}`);
  if (meant === undefined) process.exitCode = 1;
}
