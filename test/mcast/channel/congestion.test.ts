import t from 'tap';
import { Congestion } from '../../../src/mcast/channel/congestion.js';

/** A sender that always has more to send, a round at a time. */
class Path {
  readonly congestion = new Congestion(1);
  nowMs = 0;

  /** `rttOf` gives a round's duration for its window. */
  run(rounds: number, rttOf: (window: number) => number): void {
    for (let round = 0; round < rounds; round++) {
      const { window } = this.congestion;
      const sentAtMs = this.nowMs + 0.01;
      const rttMs = rttOf(window);
      this.nowMs += rttMs;
      for (let ack = 0; ack < 3; ack++) {
        this.congestion.onRoundTrip(rttMs);
        this.congestion.onAcknowledged(window / 3, window, sentAtMs, this.nowMs);
      }
    }
  }

  get isSaturated() {
    return this.congestion.isSaturated(this.nowMs);
  }
}

t.test(
  'a spell of late answers shrinks the window, and is not taken for a slow link',
  async (t) => {
    const path = new Path();
    path.run(20, () => 5);
    const before = path.congestion.window;
    path.run(10, () => 70);
    t.ok(path.congestion.window < before);
    t.notOk(path.isSaturated);
    path.run(60, () => 70);
    path.run(20, () => 20);
    t.notOk(path.isSaturated, 'nor is a long one, once it is over');
  },
);

t.test('a slow link counts as saturated, whether it queues or drops', async (t) => {
  const msPerDatagram = 1.2;
  const queueing = new Path();
  queueing.run(10, () => 50);
  queueing.run(60, (window) => window * msPerDatagram);
  t.ok(queueing.isSaturated);

  const dropping = new Path();
  dropping.run(50, () => 10);
  t.notOk(dropping.isSaturated);
  dropping.congestion.onLost(dropping.nowMs - 10, dropping.nowMs);
  t.ok(dropping.isSaturated);
  dropping.nowMs += 1000;
  t.notOk(dropping.isSaturated, 'but not once it has stopped delivering');
});
