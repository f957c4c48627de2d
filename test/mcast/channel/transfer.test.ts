import t from 'tap';
import { unwatched } from '../../../src/base/deferred.js';
import { every } from '../../../src/base/clock.js';
import { KIB, MIB } from '../../../src/base/limits.js';
import { NO_BYTES } from '../../../src/mcast/channel/channel.js';
import { PIECE_HEADER_BYTES } from '../../../src/mcast/datagram.js';
import type { DiscoveredNode } from '../../../src/mcast/discovery.js';
import { MAX_INLINE_BYTES, MAX_MESSAGE_BYTES } from '../../../src/mcast/channel/frames.js';
import { NO_FAULTS } from '../../sim/network.js';
import { content, download, echo, hold, isPiece, Lab, Method, upload } from '../lab.js';

const ROUGH = { loss: 0.1, duplication: 0.1, reordering: 0.2 };
const PIECE_BYTES = 1472 - PIECE_HEADER_BYTES;
const HELLO = Buffer.from('hello');
const UNREACHABLE = { code: 'unreachable' };

const around = (size: number, reach: number): number[] =>
  Array.from({ length: 2 * reach + 1 }, (_, step) => size - reach + step);
const times = <T>(count: number, make: (index: number) => T): T[] =>
  Array.from({ length: count }, (_, index) => make(index));
const allTrue = async (checks: Promise<boolean>[]): Promise<boolean> =>
  (await Promise.all(checks)).every(Boolean);

/** The share of a link that `bytes` in `durationMs` make use of. */
function shareOf(megabitsPerSecond: number, bytes: number, durationMs: number): number {
  return (bytes * 8) / durationMs / 1000 / megabitsPerSecond;
}

function atLeast(test: typeof t, found: number, least: number, what: string): void {
  test.ok(found >= least, `${what}: ${found.toFixed(2)} is at least ${least}`);
}

for (const [name, faults] of Object.entries({ clean: {}, rough: ROUGH })) {
  t.test(`calls of every size arrive once and whole on a ${name} LAN`, async (t) => {
    const lab = new Lab(faults);
    const { node, connection } = await lab.pair();
    const edges = [MAX_INLINE_BYTES, PIECE_BYTES, 2 * PIECE_BYTES].flatMap((n) => around(n - 5, 7));
    const sizes = [0, 1, ...edges, ...around(64 * KIB, 1), 500_000];
    const calls = sizes.flatMap((size) => [
      echo(connection, content(size, size)),
      echo(connection, NO_BYTES, content(size, size)),
      echo(connection, content(size >> 1), content(size >> 1, size)),
    ]);
    t.ok(await lab.clock.finish(allTrue(calls)));
    await lab.clock.advance(1000);
    t.equal(node.service.requests.length, calls.length);
    t.notOk(connection.channel.isBusy);
  });
}

t.test('a message above the limit is refused, and the channel serves on', async (t) => {
  const lab = new Lab();
  const { connection } = await lab.pair();
  const body = Buffer.allocUnsafe(MAX_MESSAGE_BYTES);
  await t.rejects(echo(connection, HELLO, body), { code: 'limit-exceeded' });
  t.ok(await lab.clock.finish(echo(connection, HELLO)));
});

t.test('a failure reaches the caller with its code and message', async (t) => {
  const lab = new Lab(ROUGH);
  const { connection } = await lab.pair();
  const call = connection.call(Method.refuse, { head: HELLO, body: NO_BYTES });
  await t.rejects(lab.clock.finish(call), { code: 'no-space', message: 'The disk is full.' });
});

t.test('a tell arrives once, and one that may be lost at most once', async (t) => {
  const lab = new Lab(ROUGH);
  const { node, connection } = await lab.pair();
  for (let number = 0; number < 200; number++) {
    connection.tell(0, Buffer.of(number), number >= 100);
    await lab.clock.advance(1);
  }
  await lab.clock.until(() => !connection.channel.isBusy);
  const told = node.service.told.map((head) => head.readUInt8());
  t.equal(new Set(told).size, told.length);
  t.equal(told.filter((number) => number < 100).length, 100);
  t.ok(told.length > 150 && told.length < 200);
});

t.test('cancelling a call aborts its handler', async (t) => {
  const lab = new Lab(ROUGH);
  const { node, connection } = await lab.pair();
  const controller = new AbortController();
  const call = hold(connection, 0, controller.signal);
  await lab.clock.until(() => node.service.held.length === 1);
  controller.abort();
  await t.rejects(call, { code: 'aborted' });
  await t.resolves(lab.clock.until(() => node.service.requests[0]?.signal.aborted === true));
  await t.rejects(hold(connection, 0, controller.signal), { code: 'aborted' });
});

for (const [name, start] of Object.entries({ upload: hold, download })) {
  t.test(`a cancelled ${name} stops, and gives its room back`, async (t) => {
    const lab = new Lab();
    const { connection } = await lab.pair({ bulkBytes: MIB }, { bulkBytes: MIB });
    let pieces = 0;
    lab.lan.intercept = ({ bytes }) => ((pieces += Number(isPiece(bytes))), bytes);
    const controller = new AbortController();
    const call = start(connection, 8 * MIB, controller.signal);
    await lab.clock.until(() => pieces > 100);
    controller.abort();
    await t.rejects(call, { code: 'aborted' });
    await lab.clock.advance(1000);
    t.ok(pieces < 1000, `${pieces} pieces`);
    t.ok(await lab.clock.finish(echo(connection, HELLO, content(100_000))));
  });
}

t.test('calls and dials to a dead node fail within seconds', async (t) => {
  const lab = new Lab();
  const { node, client, connection } = await lab.pair();
  const calls = [hold(connection), upload(connection, 4 * MIB)].map(unwatched);
  await lab.clock.advance(3);
  node.network.isPlugged = false;
  for (const call of calls) await t.rejects(lab.clock.finish(call, 5000), UNREACHABLE);
  t.equal(client.endpoint.connectionTo(node.key), undefined);
  await t.rejects(lab.clock.finish(client.dial(node), 2500), UNREACHABLE);
});

t.test('a handler is aborted within seconds when its caller dies', async (t) => {
  const lab = new Lab();
  const { node, client, connection } = await lab.pair();
  void unwatched(hold(connection));
  await lab.clock.until(() => node.service.held.length === 1);
  client.network.isPlugged = false;
  await t.resolves(lab.clock.until(() => node.service.requests[0]?.signal.aborted === true, 5000));
});

t.test('a call outlasts a handler that takes minutes, and a cable pulled briefly', async (t) => {
  const lab = new Lab({ loss: 0.05 });
  const { node, connection } = await lab.pair();
  const held = hold(connection);
  await lab.clock.advance(200_000);
  const sending = upload(connection, 2 * MIB);
  await lab.clock.advance(3);
  node.network.isPlugged = false;
  await lab.clock.advance(2500);
  node.network.isPlugged = true;
  t.ok(await lab.clock.finish(sending));
  node.service.held[0]?.();
  await t.resolves(lab.clock.finish(held));
});

t.test('a restarted node is noticed within a second, and never runs an old call', async (t) => {
  const lab = new Lab();
  const { node, client, connection } = await lab.pair();
  t.ok(await lab.clock.finish(echo(connection, HELLO)));
  const restarted = lab.restart(node);
  await t.rejects(lab.clock.finish(echo(connection, HELLO), 1000), UNREACHABLE);
  t.equal(restarted.service.requests.length, 0);
  t.ok(await lab.clock.finish(echo(await lab.connect(client, restarted), HELLO)));
});

for (const mover of ['node', 'client'] as const) {
  t.test(`transfers go on when the ${mover} changes its address`, async (t) => {
    const lab = new Lab();
    const pair = await lab.pair();
    for (const transfer of [upload, download]) {
      const work = transfer(pair.connection, 2 * MIB);
      await lab.clock.advance(3);
      pair[mover].network.changeAddress();
      t.ok(await lab.clock.finish(work, 1000));
    }
  });
}

t.test('nodes that dial each other at once can both call', async (t) => {
  const lab = new Lab(ROUGH);
  const a = lab.add('member');
  const b = lab.add('member');
  const calls = [a.dial(b), b.dial(a)].map(async (dialled) => echo(await dialled, HELLO));
  t.ok(await lab.clock.finish(allTrue(calls)));
});

t.test('an idle channel sends nothing and is closed, and closing leaves no timer', async (t) => {
  const lab = new Lab();
  const { node, client, connection } = await lab.pair();
  await lab.clock.finish(upload(connection, 100_000));
  await lab.clock.advance(1000);
  let sent = 0;
  lab.lan.intercept = ({ bytes }) => (sent++, bytes);
  await lab.clock.advance(100_000);
  t.equal(sent, 0);
  await lab.clock.until(() => connection.channel.isClosed, 100_000);

  const call = unwatched(upload(await lab.connect(client, node), MIB));
  await lab.clock.advance(2);
  await Promise.all([client.endpoint.close(), node.endpoint.close()]);
  await t.rejects(call, UNREACHABLE);
  await t.rejects(client.dial(node), { code: 'aborted' });
  await lab.clock.advance(20);
  t.equal(lab.clock.pending, 0);
});

t.test('nodes are found by multicast, and by unicast where that is filtered', async (t) => {
  for (const filtersMulticast of [false, true]) {
    const lab = new Lab({ filtersMulticast });
    const named = lab.add('member');
    const other = lab.add('member');
    const client = lab.add('guest');
    const seen: DiscoveredNode[] = [];
    client.endpoint.discovery.watch((sighting) => seen.push(sighting));
    client.endpoint.discovery.query([named.network.address]);
    await lab.clock.advance(10);
    const found = seen.filter(({ isNewAddress }) => isNewAddress).map(({ key }) => key);
    t.same(new Set(found), new Set(filtersMulticast ? [named.key] : [named.key, other.key]));
    t.ok(await lab.clock.finish(client.endpoint.connect(named.key)));
  }
});

t.test('a dial finds the node at the last of its addresses', async (t) => {
  const lab = new Lab();
  const node = lab.add('member');
  const client = lab.add('user');
  client.endpoint.book.see(node.key, lab.add('member').network.address);
  client.endpoint.book.see(node.key, lab.lan.newAddress());
  t.same((await lab.connect(client, node)).channel.address, node.network.address);
});

for (const senders of [1, 3, 10]) {
  t.test(`credit keeps ${senders} senders within a receive buffer of 208 KiB`, async (t) => {
    const lab = new Lab();
    const client = lab.add('user', { receiveBufferBytes: 208 * KIB });
    const connections = [];
    for (const node of times(senders, () => lab.add('member')))
      connections.push(await lab.connect(client, node));
    every(lab.clock, 5, () => client.network.stopReading(4));
    const finishedAtMs: number[] = [];
    const downloads = connections.map(async (connection) => {
      for (let round = 0; round < 3; round++) await download(connection, 300_000);
      finishedAtMs.push(lab.clock.nowMs());
    });
    await lab.clock.finish(Promise.all(downloads));
    t.same(client.network.overflows, { port: 0, buffer: 0 });
    atLeast(t, Math.min(...finishedAtMs) / Math.max(...finishedAtMs), 0.6, 'fairness');
  });
}

t.test('a sender that dies with all the credit does not hold up the others', async (t) => {
  const lab = new Lab();
  const { node, client, connection } = await lab.pair({}, { receiveBufferBytes: 208 * KIB });
  const other = await lab.connect(client, lab.add('member'));
  void unwatched(download(connection, 4 * MIB));
  await lab.clock.advance(5);
  node.network.isPlugged = false;
  atLeast(t, shareOf(1000, 4 * MIB, await lab.time(download(other, 4 * MIB))), 0.4, 'share');
});

t.test('a slow handler slows its sender, and small calls pass meanwhile', async (t) => {
  const lab = new Lab();
  const { node, connection } = await lab.pair({ bulkBytes: 500_000 });
  let sentBytes = 0;
  lab.lan.intercept = ({ bytes }) => ((sentBytes += isPiece(bytes) ? bytes.length : 0), bytes);
  const calls = times(8, () => hold(connection, 100_000));
  await lab.clock.advance(30_000);
  t.equal(node.service.held.length, 2);
  t.ok(sentBytes < 250_000);
  const other = await lab.connect(lab.add('user'), node);
  t.ok(await lab.clock.finish(upload(other, 100_000), 50), 'half of the room is left for others');
  t.ok(await lab.clock.finish(echo(connection, content(50_000)), 50));
  for (let answered = 0; answered < calls.length; answered++) {
    await lab.clock.until(() => node.service.held.length > answered, 50);
    node.service.held[answered]?.();
  }
  await t.resolves(lab.clock.finish(Promise.all(calls)));
});

t.test('only lost pieces are sent again', async (t) => {
  const lab = new Lab();
  const { connection } = await lab.pair();
  let sent = 0;
  let dropped = 0;
  lab.lan.intercept = ({ bytes }) => {
    if (!isPiece(bytes)) return bytes;
    sent++;
    if (!lab.random.chance(0.05)) return bytes;
    dropped++;
    return undefined;
  };
  t.ok(await lab.clock.finish(upload(connection, 2000 * PIECE_BYTES - 100)));
  t.ok(dropped > 50);
  t.equal(sent, 2000 + dropped);
});

const LINKS = [
  { name: 'a clean link', faults: {}, megabits: 1000, least: 0.85 },
  { name: '5% loss', faults: { loss: 0.05 }, megabits: 1000, least: 0.4 },
  { name: '5% loss at 100 Mbit/s', faults: { loss: 0.05 }, megabits: 100, least: 0.7 },
  {
    name: 'a bottleneck with a short queue',
    faults: {},
    megabits: 100,
    queue: 64 * KIB,
    least: 0.75,
  },
  { name: 'a bottleneck with a long queue', faults: {}, megabits: 100, least: 0.85 },
  { name: 'a round trip of 60 ms', faults: { delayMs: 30 }, megabits: 100, least: 0.3 },
];
for (const { name, faults, megabits, queue = 1.5 * MIB, least } of LINKS) {
  t.test(`a download makes good use of ${name}`, async (t) => {
    const lab = new Lab(faults);
    const port = { megabitsPerSecond: megabits, portQueueBytes: queue };
    const { client, connection } = await lab.pair({}, port);
    const durationMs = await lab.time(download(connection, 6 * MIB));
    atLeast(t, shareOf(megabits, 6 * MIB, durationMs), least, 'share of the link');
    t.ok(client.network.overflows.port < 500, `${client.network.overflows.port} overflowed`);
  });
}

t.test('seven senders fill one port without overflowing it', async (t) => {
  const lab = new Lab();
  const client = lab.add('user');
  const dials = times(7, () => client.dial(lab.add('member')));
  const connections = await lab.clock.finish(Promise.all(dials));
  const durationMs = await lab.time(allTrue(connections.map((one) => download(one, MIB))));
  atLeast(t, shareOf(1000, 7 * MIB, durationMs), 0.85, 'share of the link');
  t.equal(client.network.overflows.port, 0);
});

t.test('a path that silently drops packets above 1280 bytes is found out', async (t) => {
  for (const bytes of [1300, PIECE_BYTES, 500_000]) {
    const lab = new Lab({ pathMtu: 1280 });
    const { connection } = await lab.pair();
    t.ok(await lab.clock.finish(echo(connection, NO_BYTES, content(bytes)), 500), `${bytes} bytes`);
  }
});

t.test('datagrams fit the smaller MTU of the two ends', async (t) => {
  const lab = new Lab();
  const { connection } = await lab.pair({ mtu: 1400 });
  let largest = 0;
  lab.lan.intercept = ({ bytes }) => ((largest = Math.max(largest, bytes.length)), bytes);
  await lab.clock.finish(echo(connection, HELLO, content(50_000)));
  t.equal(largest, 1400 - 28);
});

t.test('a transfer fails, and does not hang, on a path that carries no piece', async (t) => {
  const lab = new Lab({ pathMtu: 576 });
  const { connection } = await lab.pair();
  await t.rejects(lab.clock.finish(upload(connection, 100_000), 15_000), UNREACHABLE);
});

t.test('no mix of faults, sizes and cancels stalls a transfer for good', async (t) => {
  const failed: string[] = [];
  for (let seed = 1; seed <= Number(process.env.SEEDS ?? 60); seed++) {
    const lab = new Lab({}, seed);
    const { random, clock } = lab;
    const build = () => ({
      megabitsPerSecond: random.pick([100, 1000]),
      portQueueBytes: random.pick([16 * KIB, MIB]),
      receiveBufferBytes: random.pick([16 * KIB, 208 * KIB, 8 * MIB]),
      bulkBytes: random.pick([50_000, 64 * MIB]),
    });
    const { node, connection } = await lab.pair(build(), build());
    Object.assign(lab.lan.faults, {
      loss: random.pick([0, 0.05, 0.3]),
      duplication: random.pick([0, 0.3]),
      reordering: random.pick([0, 0.05, 0.5]),
      reorderMs: random.pick([1, 30]),
      delayMs: random.pick([0.05, 1, 20]),
      pathMtu: random.pick([1280, 1500, 1500]),
    });
    const calls = times(10, async (index) => {
      await new Promise<void>((start) => clock.after(random.below(40), start));
      const bytes = random.below(random.pick([2000, 20_000, 150_000]));
      if (random.chance(0.7)) return echo(connection, Buffer.of(index), content(bytes, index));
      const controller = new AbortController();
      clock.after(random.below(10), () => controller.abort());
      const call = random.pick([hold, download])(connection, bytes, controller.signal);
      return call.then(Boolean, () => controller.signal.aborted);
    });
    try {
      if (!(await clock.finish(allTrue(calls)))) throw new Error('wrong bytes');
      Object.assign(lab.lan.faults, NO_FAULTS);
      const channels = [connection, node.service.requests[0]?.connection];
      await clock.until(() => channels.every((one) => !one?.channel.isBusy), 2000);
    } catch (error) {
      failed.push(`seed ${seed}: ${String(error)}`);
    }
  }
  t.same(failed, []);
});
