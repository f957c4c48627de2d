/** `npm run sim:planted`: plants each bug in a copy of the source, and runs seeds until one fails. */
import { cpSync, readFileSync, symlinkSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { scratchFolder } from '../lab/files.js';
import { Process } from '../lab/process.js';
import { PLANTED_BUGS } from './planted-bugs.js';

const MOST_SEEDS = 1000;

const [root, copy] = [fileURLToPath(new URL('../..', import.meta.url)), scratchFolder()];
for (const part of ['src', 'test', 'package.json', 'tsconfig.json'])
  cpSync(join(root, part), join(copy, part), { recursive: true });
symlinkSync(join(root, 'node_modules'), join(copy, 'node_modules'));

const chosen = PLANTED_BUGS.filter(({ name }) => name.includes(process.argv[2] ?? ''));
for (const { name, file, good, bad } of chosen) {
  const source = readFileSync(join(copy, file), 'utf8');
  writeFileSync(join(copy, file), source.replace(good, bad));
  const seeds = [String(MOST_SEEDS), '--jobs', '1', '--bail'];
  const command = [process.execPath, '--import=tsx', 'test/sim/main.ts', ...seeds];
  const { stdout, stderr } = await new Process(command, { cwd: copy }).result;
  writeFileSync(join(copy, file), source);
  const [failure] = /^Seed \d+ failed:.*/m.exec(stdout) ?? [];
  console.log(`${name}\n  ${failure ?? `NOT CAUGHT in ${MOST_SEEDS} seeds ${stderr}`}`);
  if (failure === undefined) process.exitCode = 1;
}
