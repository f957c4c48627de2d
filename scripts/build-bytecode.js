// Keeps what this release of Node compiles as the command starts. Without it, that only takes longer.
import { readFileSync, renameSync, writeFileSync } from 'node:fs';
import { createRequire } from 'node:module';
import { setFlagsFromString } from 'node:v8';
import { Script } from 'node:vm';

const source = new URL('../dist/cli/program.js', import.meta.url);
const [target, partial] = ['program.bin', 'program.partial'].map((name) => new URL(name, source));
try {
  const script = new Script(readFileSync(source, 'utf8'), { filename: source.href });
  process.argv.splice(2, Infinity, '--version');
  script.runInThisContext()(createRequire(source), source.href);
  // V8 takes bytecode only under the flags that it was saved with, and src/cli/v8-flags.ts has set this one.
  setFlagsFromString('--heap-growing-percent=0');
  // src/cli/main.ts takes the file only under the Node that its first line names.
  const maker = `${JSON.stringify([process.execPath, process.arch, process.versions])}\n`;
  const bytes = Buffer.concat([Buffer.from(maker), script.createCachedData()]);
  // V8 does not check the bytes, so they must be there whole or not at all.
  writeFileSync(partial, bytes, { flush: true });
  renameSync(partial, target);
} catch {
  // A fresh checkout has no bundle yet, and its build runs this again.
}
