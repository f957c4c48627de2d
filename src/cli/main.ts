#!/usr/bin/env node
/**
 * The `lanstore` executable. It runs the bundle of program.ts, from cached bytecode if that is
 * usable, which saves compiling it at each start.
 */
import { readFileSync, statSync } from 'node:fs';
import { createRequire } from 'node:module';
import { Script } from 'node:vm';
import { messageOf } from '../base/errors.js';
import { checkNodeVersion } from '../base/system/node-version.js';

const source = new URL('program.js', import.meta.url);
const bytecode = new URL('program.bin', import.meta.url);

/**
 * V8 accepts bytecode from a neighbouring release of Node, and then crashes. Nor does it notice a
 * changed source of the same length. So the file must be newer than the source, and begin with the
 * line by which scripts/build-bytecode.js names this Node.
 */
function usableBytecode(): Buffer | undefined {
  const maker = Buffer.from(
    `${JSON.stringify([process.execPath, process.arch, process.versions])}\n`,
  );
  try {
    if (statSync(bytecode).mtimeMs < statSync(source).mtimeMs) return undefined;
    const bytes = readFileSync(bytecode);
    return bytes.subarray(0, maker.length).equals(maker) ? bytes.subarray(maker.length) : undefined;
  } catch {
    return undefined;
  }
}

try {
  checkNodeVersion();
} catch (error) {
  console.error(`lanstore: ${messageOf(error)}`);
  process.exit(1);
}
const script = new Script(readFileSync(source, 'utf8'), {
  filename: source.href,
  cachedData: usableBytecode(),
});
(script.runInThisContext() as (require: NodeJS.Require, url: string) => void)(
  createRequire(source),
  source.href,
);
