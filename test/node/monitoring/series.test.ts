import t from 'tap';
import { DAY_MS, HOUR_MS, MINUTE_MS } from '../../../src/base/values/units.js';
import { type SampleStore, SampleHistory } from '../../../src/node/monitoring/series.js';
import { Throughput } from '../../../src/node/monitoring/throughput.js';
import { LogStore } from '../../../src/persist/log/log-store.js';
import type { NodeReport } from '../../../src/protocol/calls/membership-calls.js';
import type { Point, Sample } from '../../../src/protocol/monitoring.js';
import { scratchFolder } from '../../lab/files.js';

const START_MS = 20_000 * DAY_MS;
const NOWHERE: SampleStore = { samples: () => [], saveSamples: () => undefined };

const point = (atMs: number, figures: Partial<Sample> = {}): Point => ({
  span: 'hour',
  weight: 1,
  sample: {
    atMs,
    capacityBytes: 0,
    usedBytes: 0,
    logicalBytes: 0,
    readBytesPerSecond: 0,
    writeBytesPerSecond: 0,
    repairBytesPerSecond: 0,
    repairBytesLeft: 0,
    nodesUp: 9,
    ...figures,
  },
});

t.test('a coarser point has the mean rate, the last size and the fewest nodes', async (t) => {
  const series = new SampleHistory(NOWHERE);
  const nowMs = START_MS + 6 * MINUTE_MS;
  series.add(
    [
      point(START_MS, { readBytesPerSecond: 90, usedBytes: 7 }),
      point(START_MS + 10_000, { readBytesPerSecond: 30, usedBytes: 5, nodesUp: 2 }),
      point(nowMs, { usedBytes: 3 }),
    ],
    nowMs,
  );
  series.seal(nowMs);
  t.has(series.read('day', nowMs), [
    { atMs: START_MS, readBytesPerSecond: 60, usedBytes: 5, nodesUp: 2 },
    { atMs: START_MS + 5 * MINUTE_MS, readBytesPerSecond: 0, usedBytes: 3, nodesUp: 9 },
  ]);
  t.has(series.read('month', nowMs), [{ readBytesPerSecond: 40, usedBytes: 3, nodesUp: 2 }]);
});

t.test('the history is bounded on disk, and sheds the points of a wrong clock', async (t) => {
  const path = `${scratchFolder()}/log.db`;
  const log = new LogStore(path);
  const series = new SampleHistory(log);
  const wrong = point(START_MS + 999 * DAY_MS);
  series.add([wrong], wrong.sample.atMs);
  const endMs = START_MS + 32 * DAY_MS;
  for (let nowMs = START_MS; nowMs <= endMs; nowMs += 2 * HOUR_MS) {
    series.add([point(nowMs)], nowMs);
    series.seal(nowMs);
  }
  t.equal(log.samples().length, 360 + 288 + 360);
  log.close();

  const reopened = new LogStore(path);
  const again = new SampleHistory(reopened);
  reopened.close();
  t.notOk(again.has('hour', wrong.sample.atMs));
  t.same(again.read('month', endMs), series.read('month', endMs));
  t.same(
    (['hour', 'day', 'month'] as const).map((span) => again.read(span, endMs).length),
    [1, 12, 360],
  );
});

t.test('two members give each other exactly what they lack', async (t) => {
  const a = new SampleHistory(NOWHERE);
  const b = new SampleHistory(NOWHERE);
  const points = (...steps: number[]) => steps.map((step) => point(START_MS + 10_000 * step));
  a.add(points(0, 1, 2, 7), START_MS);
  b.add(points(2, 3, 4, 8), START_MS);
  t.same([a.beyond(b.coverage()), b.beyond(a.coverage())], [points(0, 1, 7), points(3, 4, 8)]);
});

t.test('the bytes of rare reports are spread out, and counted once', async (t) => {
  const meter = new Throughput('readBytes', 10_000);
  const note = (token: number, uptimeMs: number, readBytes: number) =>
    meter.note(1, { run: { token }, uptimeMs, telemetry: { readBytes } } as NodeReport, 60_000);
  const take = (steps: number) => Array.from({ length: steps }, () => meter.take());
  note(1, HOUR_MS, 5e9);
  t.same(take(1), [0], "not those of an earlier leader's time");
  note(1, HOUR_MS + 30_000, 5e9 + 3000);
  t.same(take(4), [100, 100, 100, 0]);
  note(2, 2000, 500);
  t.same(take(2), [50, 0], 'after a restart');
});
