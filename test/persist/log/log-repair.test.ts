import fs from 'node:fs';
import { join } from 'node:path';
import { isDeepStrictEqual } from 'node:util';
import Sqlite from 'better-sqlite3';
import t from 'tap';
import { EMPTY_STATE, type Proposal } from '../../../src/group/index.js';
import { openOrRepairLog } from '../../../src/persist/log/log-repair.js';
import { lacksChecksum } from '../../../src/persist/log/log-rows.js';
import { LogStore } from '../../../src/persist/log/log-store.js';
import { scratchFolder } from '../../lab/files.js';
import { SeededRandom } from '../../sim/random.js';

const STATE = { ...EMPTY_STATE, promised: 7, chosen: 4, voters: [1, 2, 3] };
const NOTES = Buffer.from('notes');
const PROPOSALS: Proposal[] = [1, 2, 3, 4, 5, 6].map((slot) => ({
  slot,
  ballot: 7,
  value: { kind: 'command', command: Buffer.from(`command ${slot}`) },
}));

function storedLog(): string {
  const path = join(scratchFolder(), 'log.db');
  const log = new LogStore(path);
  log.save({ state: STATE, proposals: PROPOSALS });
  log.saveLocalState(NOTES);
  log.close();
  return path;
}

function opened(path: string) {
  const { log, keptAs } = openOrRepairLog(path);
  const found = {
    state: log.state(),
    proposals: [...log.proposalsFrom(1)],
    notes: log.localState(),
    keptAs,
  };
  log.close();
  return found;
}

function damage(path: string, text: string): void {
  const bytes = fs.readFileSync(path);
  bytes[bytes.indexOf(text)] ^= 1;
  fs.writeFileSync(path, bytes);
}

t.test('a damaged chosen entry goes with those before it, and no vote is lost', async (t) => {
  const path = storedLog();
  damage(path, 'command 2');
  const before = fs.readFileSync(path);
  t.same(opened(path), {
    state: { ...STATE, floor: 2, hasForgotten: false },
    proposals: PROPOSALS.slice(2),
    notes: NOTES,
    keptAs: `${path}.damaged`,
  });
  t.ok(fs.readFileSync(`${path}.damaged`).equals(before), 'the damaged file is kept');
  t.equal(opened(path).keptAs, undefined);
});

t.test('a damaged entry that is not chosen yet was a vote', async (t) => {
  const path = storedLog();
  damage(path, 'command 5');
  t.match(opened(path), { state: { floor: 0, hasForgotten: true }, proposals: { length: 5 } });
});

t.test("an earlier release's entries are read, and get checksums", async (t) => {
  const path = storedLog();
  new Sqlite(path).exec('UPDATE entries SET entry = substr(entry, 1, length(entry) - 16)').close();
  t.same(opened(path), { state: STATE, proposals: PROPOSALS, notes: NOTES, keptAs: undefined });
  const database = new Sqlite(path);
  t.same(
    database.prepare<[], Buffer>('SELECT entry FROM entries').pluck().all().filter(lacksChecksum),
    [],
  );
  database.close();
});

t.test(
  'an empty file, and a header that SQLite takes for something else, are damage',
  async (t) => {
    const edits = [
      (bytes: Buffer) => bytes.subarray(0, 0),
      (bytes: Buffer) => bytes.fill(6, 18, 19),
      (bytes: Buffer) => bytes.fill(1, 60, 61),
    ];
    for (const edit of edits) {
      const path = storedLog();
      fs.writeFileSync(path, edit(fs.readFileSync(path)));
      t.equal(opened(path).keptAs, `${path}.damaged`);
    }
  },
);

t.test('a flipped bit in the format number is damage, and a later format is not', async (t) => {
  const whole = fs.readFileSync(storedLog());
  const withHeader = (format: number, copy: number) => {
    const path = join(scratchFolder(), 'log.db');
    const bytes = Buffer.from(whole);
    bytes.writeInt32BE(format, 60);
    bytes.writeInt32BE(copy, 68);
    fs.writeFileSync(path, bytes);
    return path;
  };
  for (let bit = 0; bit < 32; bit++)
    // Release 0.1.0 keeps no copy.
    for (const copy of [0, 1])
      t.match(opened(withHeader(1 ^ (1 << bit), copy)), { keptAs: String, proposals: PROPOSALS });
  t.throws(() => opened(withHeader(3, 3)), { code: 'newer-format' });
});

t.test('whichever bit flips, nothing wrong is read, and no loss goes unnoticed', async (t) => {
  const whole = fs.readFileSync(storedLog());
  const used = [...whole.keys()].filter((at) => whole[at] !== 0);
  const random = new SeededRandom('log rot');
  let noticed = 0;
  for (const at of random.sample(used, Number(process.env.ROUNDS ?? 100))) {
    const path = join(scratchFolder(), 'log.db');
    const bytes = Buffer.from(whole);
    bytes[at] ^= 1 << random.below(8);
    fs.writeFileSync(path, bytes);
    const found = opened(path);
    const { state, proposals, keptAs } = found;
    noticed += Number(keptAs !== undefined);
    const isWhole =
      isDeepStrictEqual(proposals, PROPOSALS.slice(state.floor)) && state.promised === 7;
    const areTrue = proposals.every((one) => isDeepStrictEqual(one, PROPOSALS[one.slot - 1]));
    if (!areTrue || !(isWhole || state.hasForgotten)) t.fail(`byte ${at}`, { found });
  }
  t.ok(noticed > 30, `${noticed} flips were damage`);
});
