/** Intel's ISA-L, from Debian's libisal-dev. The product does not use it. */
import { execFileSync, spawnSync } from 'node:child_process';
import { realpathSync } from 'node:fs';
import { constants } from 'node:os';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { scratchFolder } from '../lab/files.js';

export interface Isal {
  /** The first lets ISA-L choose its kernel. */
  coders: string[];
  /** A byte for each shard index. */
  tables(sources: Buffer, targets: Buffer): Buffer;
  encode(
    coder: number,
    tables: Buffer,
    sources: Buffer[],
    targets: Buffer[],
    pieceBytes: number,
  ): void;
}

export const ISAL_HEADER = 'isa-l/erasure_code.h';

export function loadIsal(): Isal {
  const addon = join(scratchFolder(), 'isal.node');
  const headers = join(realpathSync(process.execPath), '../../include/node');
  const source = fileURLToPath(new URL('isal.c', import.meta.url));
  execFileSync('cc', ['-O2', '-shared', '-fPIC', `-I${headers}`, source, '-lisal', '-o', addon]);
  // Node exports a gf_mul of OpenSSL's, which would otherwise take the place of ISA-L's.
  const loaded = { exports: {} };
  process.dlopen(loaded, addon, constants.dlopen.RTLD_LAZY | constants.dlopen.RTLD_DEEPBIND);
  return loaded.exports as Isal;
}

export function isalVersion(): string {
  const { stdout, status } = spawnSync('pkg-config', ['--modversion', 'libisal']);
  return status === 0 ? String(stdout).trim() : 'of unknown version';
}
