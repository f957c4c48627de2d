import t from 'tap';
import { type Cancel, type Clock, every, sleep } from '../../../src/base/clock.js';
import { MIB } from '../../../src/base/limits.js';
import { deliverShards } from '../../../src/shards/shard-delivery.js';
import { raceShards } from '../../../src/shards/shard-race.js';
import { VirtualClock } from '../../sim/clock.js';
import { Lab, Machine, upload } from '../lab.js';

/** A process that is busy at times. Its timers then run late, and before it reads what has arrived, as Node's do. */
class BusyClock implements Clock {
  #freeAtMs = 0;

  constructor(private readonly time: VirtualClock) {}

  nowMs = () => this.time.nowMs();
  wallMs = () => this.time.wallMs();
  soon = (run: () => void) => this.time.soon(() => this.time.at(this.#freeAtMs, run));

  after(delayMs: number, run: () => void): Cancel {
    let cancel: Cancel = this.time.after(
      delayMs,
      () => (cancel = this.time.at(this.#freeAtMs, run)),
    );
    return () => cancel();
  }

  stall(durationMs: number): void {
    this.#freeAtMs = this.nowMs() + durationMs;
  }

  /** An answer that arrives after this long. */
  async answer(delayMs: number): Promise<Buffer> {
    await sleep(this.time, delayMs);
    if (this.nowMs() < this.#freeAtMs) await sleep(this.time, this.#freeAtMs + 1 - this.nowMs());
    return Buffer.alloc(1);
  }
}

async function looksSaturated(megabitsPerSecond: number, busyMs: number): Promise<boolean> {
  const lab = new Lab();
  const clock = new BusyClock(lab.clock);
  const node = lab.add('member', { megabitsPerSecond, receiveBufferBytes: 2 * 212_992 });
  const client = new Machine(lab.lan.attach(), lab.credentials('user'), 'user', {
    clock,
    random: lab.random,
  });
  const connection = await lab.connect(client, node);
  let wasSaturated = false;
  every(lab.clock, busyMs + 0.05, () => {
    wasSaturated ||= connection.channel.isSaturated;
    clock.stall(busyMs);
    client.network.stopReading(busyMs);
  });
  await lab.clock.finish(upload(connection, (megabitsPerSecond < 100 ? 6 : 16) * MIB), 600_000);
  return wasSaturated;
}

t.test('a busy sender does not take a fast link for a slow one', async (t) => {
  for (const busyMs of [50, 100])
    t.notOk(await looksSaturated(1000, busyMs), `spells of ${busyMs} ms`);
  t.ok(await looksSaturated(5, 20), 'and still finds a slow one');
});

t.test('a stall of the client makes no holder count as slow', async (t) => {
  const time = new VirtualClock();
  const clock = new BusyClock(time);
  const { signal } = new AbortController();
  const troubled: number[] = [];
  time.after(1600, () => clock.stall(6000));
  const receipts = await time.finish(
    deliverShards({
      clock,
      signal,
      k: 2,
      holders: [0, 1, 2],
      spares: [],
      send: (index) => clock.answer(index === 2 ? 1700 : 1500),
      isSaturated: () => false,
      onHolderFailed: (holder) => troubled.push(holder),
    }),
  );
  t.same([receipts?.length, troubled], [3, []], 'the pack keeps its width');

  const asked: number[] = [];
  time.after(15, () => clock.stall(1000));
  await time.finish(
    raceShards({
      clock,
      signal,
      k: 2,
      order: [0, 1, 2],
      hedgeAfterMs: 500,
      fetch: (index) => (asked.push(index), clock.answer(10 + 10 * index)),
    }),
  );
  t.same(asked, [0, 1], 'and a read asks for no parity');
});
