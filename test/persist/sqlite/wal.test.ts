import * as fs from 'node:fs';
import { syncBuiltinESMExports } from 'node:module';
import { join } from 'node:path';
import t from 'tap';
import { EMPTY_STATE } from '../../../src/group/index.js';
import { LogStore } from '../../../src/persist/log/log-store.js';
import { readImage } from '../../../src/persist/sqlite/wal.js';
import { scratchFolder } from '../../lab/files.js';

const commandOf = (slot: number) => Buffer.from(`${slot} `.repeat(3000));

function save(log: LogStore, ...slots: number[]): void {
  for (const slot of slots)
    log.save({
      state: { ...EMPTY_STATE, chosen: slot },
      proposals: [{ slot, ballot: 1, value: { kind: 'command', command: commandOf(slot) } }],
    });
}

const commandsIn = (log: LogStore) =>
  [...log.proposalsFrom(1)].map(({ value }) => value.kind === 'command' && value.command);

/** The next call fails, and as in the kernel, later ones succeed. */
function failNextSync(): void {
  const module = (fs as unknown as { default: typeof fs }).default;
  const { fdatasync } = module;
  module.fdatasync = ((_: number, done: (error: Error) => void) => {
    module.fdatasync = fdatasync;
    syncBuiltinESMExports();
    done(Object.assign(new Error('i/o error'), { code: 'EIO', syscall: 'fdatasync' }));
  }) as typeof fdatasync;
  syncBuiltinESMExports();
}

t.test('after a failed sync none succeeds, and what the kernel dropped is given up', async (t) => {
  const path = join(scratchFolder(), 'log.db');
  const log = new LogStore(path);
  save(log, 1, 2);
  await log.sync();
  const syncedBytes = fs.statSync(`${path}-wal`).size;
  save(log, 3, 4);
  failNextSync();
  const failure = { code: 'EIO', path: /log\.db-wal$/ };
  await Promise.all([t.rejects(log.sync(), failure), t.rejects(log.sync(), failure)]);
  await t.rejects(log.sync(), failure);

  // The pages leave the cache, and reads show what the disk has.
  fs.writeFileSync(`${path}-wal`, fs.readFileSync(`${path}-wal`).fill(0, syncedBytes));
  log.close();
  const again = new LogStore(path);
  t.same(commandsIn(again), [1, 2].map(commandOf));
  await again.sync();
  again.close();
});

t.test('a sync of a log that has been deleted fails', async (t) => {
  const folder = scratchFolder();
  const log = new LogStore(join(folder, 'log.db'));
  fs.rmSync(folder, { recursive: true });
  save(log, 1);
  await t.rejects(log.sync(), { code: 'ENOENT' });
  log.close();
});

t.test('an image has the whole transactions of the write-ahead log, and no torn one', async (t) => {
  const folder = scratchFolder();
  const running = join(folder, 'running.db');
  const killed = join(folder, 'killed.db');
  const log = new LogStore(running);
  save(log, 1, 2, 3);
  fs.copyFileSync(running, killed);
  const wal = fs.readFileSync(`${running}-wal`);
  log.close();
  t.same(commandsIn(new LogStore(await readImage(running))), [1, 2, 3].map(commandOf));
  wal[wal.length - 100] ^= 1;
  fs.writeFileSync(`${killed}-wal`, wal);
  t.same(commandsIn(new LogStore(await readImage(killed))), [1, 2].map(commandOf));
});
