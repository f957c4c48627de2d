import { deepStrictEqual } from 'node:assert';
import { copyFileSync, readFileSync, statSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import Sqlite from 'better-sqlite3';
import t from 'tap';
import { EMPTY_STATE, genesis, type Proposal, Replica } from '../../../src/group/index.js';
import { withChecksum } from '../../../src/persist/log/log-rows.js';
import { LogStore } from '../../../src/persist/log/log-store.js';
import { SeededRandom } from '../../sim/random.js';

const FOUNDING = genesis(1, Buffer.from('genesis'));

function command(slot: number, ballot: number, text: string): Proposal {
  return { slot, ballot, value: { kind: 'command', command: Buffer.from(text) } };
}

t.test('a new log is empty, and can be synced', async (t) => {
  const store = new LogStore(join(t.testdir(), 'log.db'));
  t.same(store.state(), EMPTY_STATE);
  t.same([...store.proposalsFrom(1)], []);
  await store.sync();
  store.close();
});

t.test('state and proposals survive reopening, and a later save replaces a slot', async (t) => {
  const path = join(t.testdir(), 'log.db');
  const state = { promised: 2 ** 40, chosen: 2, voters: [1], floor: 0, epoch: 7 };
  const first = new LogStore(path);
  first.save(FOUNDING);
  first.save({ state, proposals: [command(5, 7, 'after a gap'), command(3, 7, 'old')] });
  first.save({ state, proposals: [command(3, 8, 'new')] });
  await first.sync();
  first.close();

  const second = new LogStore(path);
  t.same(second.state(), state);
  t.same(
    [...second.proposalsFrom(2)],
    [FOUNDING.proposals[1], command(3, 8, 'new'), command(5, 7, 'after a gap')],
  );
  second.close();
});

t.test('a save that fails leaves nothing behind', async (t) => {
  const store = new LogStore(join(t.testdir(), 'log.db'));
  t.throws(() =>
    store.save({ ...FOUNDING, proposals: [command(1, 1, 'a'), command(1.5, 1, 'b')] }),
  );
  t.same(store.state(), EMPTY_STATE);
  t.same([...store.proposalsFrom(1)], []);
  store.close();
});

t.test('what a killed process left unsynced is in the main file once it is opened', async (t) => {
  const folder = t.testdir();
  const copy = (from: string, to: string): void =>
    copyFileSync(join(folder, from), join(folder, to));
  const running = new LogStore(join(folder, 'running.db'));
  running.save(FOUNDING);
  copy('running.db', 'killed.db');
  copy('running.db-wal', 'killed.db-wal');
  const restarted = new LogStore(join(folder, 'killed.db'));
  copy('killed.db', 'without-wal.db');
  const withoutWal = new LogStore(join(folder, 'without-wal.db'));
  t.same(withoutWal.state(), FOUNDING.state);
  for (const store of [running, restarted, withoutWal]) store.close();
});

t.test('an entry from a later release is refused by name', async (t) => {
  const path = join(t.testdir(), 'log.db');
  new LogStore(path).close();
  const row = withChecksum(1, Buffer.of(2, 0)).toString('hex');
  new Sqlite(path).exec(`INSERT INTO entries VALUES (1, x'${row}')`).close();
  const store = new LogStore(path);
  t.throws(() => [...store.proposalsFrom(1)], { code: 'newer-format' });
  store.close();
});

t.test('a replica runs on it, reading pages between saves, across a restart', async (t) => {
  const path = join(t.testdir(), 'log.db');
  const applied: number[] = [];
  for (const run of [1, 2]) {
    const storage = new LogStore(path);
    if (run === 1) storage.save(FOUNDING);
    await storage.sync();
    const random = { fraction: () => 0 };
    const replica = new Replica({ id: 1, storage, random, appliedSlot: applied.length });
    for (let left = 3; left > 0; left--) replica.propose(Buffer.alloc(200_000));
    for (let ready = replica.takeReady(); ready; ready = replica.takeReady()) {
      applied.push(...ready.apply.map(({ slot }) => slot));
      if (ready.writes) storage.save(ready.writes);
      await storage.sync();
      replica.persisted();
    }
    storage.close();
  }
  t.same(applied, [1, 2, 3, 4, 5, 6, 7, 8]);
});

t.test(
  'a power cut that tears unsynced saves leaves all synced ones, and whole ones only',
  async (t) => {
    const folder = t.testdir();
    const random = new SeededRandom(1);
    const running = new LogStore(join(folder, 'running.db'));
    const textOf = (slot: number) => `${slot} `.repeat(1500);
    const save = (slot: number) =>
      running.save({
        state: { ...EMPTY_STATE, chosen: slot },
        proposals: [command(slot, 1, textOf(slot))],
      });
    [1, 2].forEach(save);
    await running.sync();
    const syncedBytes = statSync(join(folder, 'running.db-wal')).size;
    [3, 4, 5, 6].forEach(save);
    const wal = readFileSync(join(folder, 'running.db-wal'));

    const outcomes = new Set<number>();
    for (let cut = 0; cut < 40; cut++) {
      const path = join(folder, `${cut}.db`);
      const at = syncedBytes + random.below(wal.length - syncedBytes);
      // The file ends early, or one sector in the middle of it never reached the disk.
      const torn = random.chance(0.5)
        ? wal.subarray(0, at)
        : Buffer.from(wal).fill(0x55, at, Math.min(wal.length, at + 512));
      copyFileSync(join(folder, 'running.db'), path);
      writeFileSync(`${path}-wal`, torn);
      const restarted = new LogStore(path);
      const { chosen } = restarted.state();
      const whole = Array.from({ length: chosen }, (_, index) =>
        command(index + 1, 1, textOf(index + 1)),
      );
      deepStrictEqual([...restarted.proposalsFrom(1)], whole);
      outcomes.add(chosen);
      restarted.close();
    }
    t.same([...outcomes].sort(), [2, 3, 4, 5]);
    running.close();
  },
);
