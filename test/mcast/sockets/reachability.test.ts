import t from 'tap';
import { every } from '../../../src/base/clock.js';
import { bufferCostOf, Reachability } from '../../../src/mcast/sockets/reachability.js';
import { VirtualClock } from '../../sim/clock.js';

const SEND_BUFFER_BYTES = 2 * 212_992;
const ARP_MS = 3000;
const ROUND_TRIP_MS = 1;
const HOSTS = Array.from({ length: 250 }, (_, at) => `10.0.0.${at + 1}`);
const LIVE = HOSTS.slice(0, 5);
const DARK = HOSTS.slice(5);

/** A socket whose kernel holds what is sent to hosts that are off. Those that are on answer everything. */
class Socket {
  readonly clock = new VirtualClock();
  readonly off = new Set<string>();
  readonly delivered: { host: string; datagram: Buffer; atMs: number }[] = [];
  dropsChecks = false;
  checkCount = 0;
  mostHeldBytes = 0;
  #heldBytes = 0;
  readonly reachability: Reachability = new Reachability({
    clock: this.clock,
    sendBufferBytes: SEND_BUFFER_BYTES,
    send: (datagram, { host }) => {
      if (this.off.has(host)) return this.#holdInKernel(bufferCostOf(datagram.length));
      this.delivered.push({ host, datagram, atMs: this.clock.nowMs() });
      this.clock.after(ROUND_TRIP_MS, () => this.reachability.onUnicast(host));
    },
    check: (id, { host }) => {
      this.checkCount++;
      if (!this.off.has(host) && !this.dropsChecks)
        this.clock.after(ROUND_TRIP_MS, () => this.reachability.onChecked(id));
    },
  });

  /** Each datagram says when it was sent. */
  send(hosts: string[]): void {
    for (const host of hosts) {
      const datagram = Buffer.alloc(400);
      datagram.writeDoubleLE(this.clock.nowMs());
      this.reachability.send(datagram, { host, port: 7421 });
    }
  }

  delaysTo(hosts: string[]): number[] {
    return this.delivered
      .filter(({ host }) => hosts.includes(host))
      .map(({ datagram, atMs }) => atMs - datagram.readDoubleLE());
  }

  #holdInKernel(bytes: number): void {
    this.mostHeldBytes = Math.max(this.mostHeldBytes, (this.#heldBytes += bytes));
    this.clock.after(ARP_MS, () => (this.#heldBytes -= bytes));
  }
}

t.test('hosts that are off neither fill the socket nor delay those that answer', async (t) => {
  const socket = new Socket();
  for (const host of DARK) socket.off.add(host);
  socket.send(LIVE);
  every(socket.clock, 100, () => socket.send(DARK));
  every(socket.clock, 250, () => socket.send(LIVE));
  await socket.clock.advance(20_010);
  t.same(socket.delaysTo(LIVE), Array(81 * LIVE.length).fill(0));
  t.ok(socket.mostHeldBytes <= SEND_BUFFER_BYTES / 4);
  t.ok(socket.checkCount <= DARK.length * 24, 'each is checked about once a second');

  socket.send(['10.0.1.1', '10.0.1.1', '10.0.1.1']);
  await socket.clock.advance(50);
  t.equal(socket.delaysTo(['10.0.1.1']).length, 3, 'a new host gets all that was sent to it');
  t.ok(Math.max(...socket.delaysTo(['10.0.1.1'])) <= ROUND_TRIP_MS);

  socket.off.delete(DARK[200]);
  await socket.clock.advance(1010);
  t.ok(socket.reachability.isResolved(DARK[200]), 'one that is back is found within a second');
});

t.test('nor do 45 that go off at once, even if the kernel forgets them at once', async (t) => {
  const socket = new Socket();
  const lab = HOSTS.slice(0, 50);
  every(socket.clock, 120, () => socket.send(lab));
  await socket.clock.advance(1070);
  for (const host of lab.slice(LIVE.length)) socket.off.add(host);
  await socket.clock.advance(10_000);
  t.ok(socket.mostHeldBytes < SEND_BUFFER_BYTES / 2);
  t.same(socket.delaysTo(LIVE), Array(92 * LIVE.length).fill(0));
});

t.test('a host is reached in the end where a firewall drops the checks', async (t) => {
  const socket = new Socket();
  socket.dropsChecks = true;
  socket.off.add(LIVE[0]);
  every(socket.clock, 200, () => socket.send([LIVE[0]]));
  await socket.clock.advance(5000);
  socket.off.clear();
  await socket.clock.advance(4000);
  t.ok(socket.reachability.isResolved(LIVE[0]));
});

t.test('what waits is bounded, and leaves no timer behind', async (t) => {
  const socket = new Socket();
  socket.off.add(LIVE[0]);
  socket.send(Array(1000).fill(LIVE[0]));
  socket.off.clear();
  await socket.clock.advance(100);
  t.equal(socket.delivered.length, 64);

  socket.off.add(LIVE[1]);
  socket.send(Array(10).fill(LIVE[1]));
  await socket.clock.advance(5000);
  t.equal(socket.clock.pending, 0);
});
