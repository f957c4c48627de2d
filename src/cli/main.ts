#!/usr/bin/env node
/** Runs the bundle of program.ts, with its bytecode if that is there, which spares each start the compiling. */
import { readFileSync, statSync } from 'node:fs';
import { createRequire } from 'node:module';
import { Script } from 'node:vm';

const [source, bytecode] = [
  new URL('program.js', import.meta.url),
  new URL('program.bin', import.meta.url),
];
const changedAt = (file: URL): number => statSync(file, { throwIfNoEntry: false })?.mtimeMs ?? -1;
// V8 refuses the bytecode of another release of Node, but not that of another source of this length.
const script = new Script(readFileSync(source, 'utf8'), {
  filename: source.href,
  cachedData: changedAt(bytecode) >= changedAt(source) ? readFileSync(bytecode) : undefined,
});
(script.runInThisContext() as (require: NodeJS.Require, url: string) => void)(
  createRequire(source),
  source.href,
);
