import { createHash } from 'node:crypto';
import * as fs from 'node:fs';
import { tmpdir } from 'node:os';
import { dirname, join } from 'node:path';

/** A folder that goes when the process ends. */
export function scratchFolder(): string {
  const folder = fs.mkdtempSync(join(tmpdir(), 'lanstore-test-'));
  scratchFolders.push(folder);
  return folder;
}

const scratchFolders: string[] = [];
process.on('exit', () => {
  for (const folder of scratchFolders)
    fs.rmSync(folder, { recursive: true, force: true, maxRetries: 5 });
});

/** Writes files by relative path, into a new folder unless one is given. */
export function writeTree(files: Record<string, Buffer | string>, root = scratchFolder()): string {
  for (const [path, content] of Object.entries(files)) {
    fs.mkdirSync(dirname(join(root, path)), { recursive: true });
    fs.writeFileSync(join(root, path), content);
  }
  return root;
}

/** In place, at an offset from where the text last stands in the file. */
export function flipBitIn(path: string, text: string, offset: number) {
  const bytes = fs.readFileSync(path);
  const at = bytes.lastIndexOf(text);
  if (at === -1) throw new Error(`${path} lacks ${text}`);
  const descriptor = fs.openSync(path, 'r+');
  fs.writeSync(descriptor, Buffer.of(bytes[at + offset] ^ 1), 0, 1, at + offset);
  fs.closeSync(descriptor);
}

export function filesBelow(root: string): string[] {
  const entries = fs.readdirSync(root, { recursive: true, withFileTypes: true });
  return entries
    .filter((entry) => entry.isFile())
    .map((entry) => join(entry.parentPath, entry.name));
}

/** One line for each path, with its kind and content. It uses none of the product's code. */
export function fingerprint(root: string, within = ''): string[] {
  return fs
    .readdirSync(join(root, within), { withFileTypes: true })
    .flatMap((entry) => {
      const path = join(within, entry.name);
      if (entry.isDirectory()) return [`${path}/`, ...fingerprint(root, path)];
      if (entry.isSymbolicLink()) return `${path} -> ${fs.readlinkSync(join(root, path))}`;
      return `${path} ${digestOf(join(root, path))}`;
    })
    .sort();
}

const block = Buffer.alloc(1 << 20);

function digestOf(path: string): string {
  const hash = createHash('sha1');
  const file = fs.openSync(path, 'r');
  for (let count; (count = fs.readSync(file, block)) > 0;) hash.update(block.subarray(0, count));
  fs.closeSync(file);
  return hash.digest('hex');
}
