import t from 'tap';
import { encodedBytes } from '../../src/base/codec.js';
import { messageCodec, MAX_COMMAND_BYTES, Replica } from '../../src/group/index.js';
import { Cluster, type Packet } from './cluster.js';

const KIB = 1024;
const MIB = 1024 * KIB;

const bytesOf = ({ message }: Packet): number => encodedBytes(messageCodec, message);
const bytesTo = (id: number, packets: Packet[]): number =>
  packets.reduce((sum, packet) => sum + (packet.to === id ? bytesOf(packet) : 0), 0);
const commands = (count: number, bytes: number): Buffer[] =>
  Array.from({ length: count }, () => Buffer.alloc(bytes, 'c'));

t.test('an idle group writes nothing, and learners hear every eighth heartbeat', async (t) => {
  const cluster = Cluster.of(3, 1);

  const saves = (): number[] => cluster.machines.map(({ storage }) => storage.saves);
  const before = saves();
  cluster.tick(80);
  const traffic = cluster.takeTraffic();
  t.same(saves(), before);
  t.same(
    [2, 3, 4].map((id) => traffic.filter(({ to }) => to === id).length),
    [40, 40, 10],
  );
  t.equal(cluster.node(1).replica.takeReady(), undefined);
});

t.test('commands proposed together share one message and two syncs', async (t) => {
  const cluster = Cluster.of(3);
  const before = cluster.node(2).storage.saves;
  cluster.write(1, ...commands(500, 10));
  t.equal(cluster.node(2).storage.saves - before, 2);
  t.equal(cluster.takeTraffic().filter(({ to }) => to === 2).length, 2, 'entries, then the mark');
});

t.test('a write is held by a member only once it durably knows it to be chosen', async (t) => {
  const cluster = Cluster.of(3, 1);
  const { replica } = cluster.node(1);
  cluster.node(4).isDiskStalled = true;
  const slot = cluster.write(1, 'a');
  t.same(
    [3, 4, 5].map((count) => replica.heldThrough(count)),
    [slot, slot - 1, 0],
  );
  cluster.node(4).isDiskStalled = false;
  cluster.settle();
  t.equal(replica.heldThrough(4), slot, 'with no tick in between');
  t.equal(cluster.node(2).replica.heldThrough(1), 0);
});

t.test('learners make no majority', async (t) => {
  const cluster = Cluster.of(3, 3);
  cluster.isolate(2, 3);
  cluster.write(1, 'a', 'b');
  t.equal(cluster.node(1).replica.backlog, 2);
  cluster.heal();
  t.ok(cluster.tickUntil('both are chosen', () => cluster.node(1).replica.backlog === 0) <= 3);
});

t.test('a slow follower is sent one window and no more', async (t) => {
  const cluster = Cluster.of(3);
  cluster.node(3).isDiskStalled = true;
  cluster.write(1, ...commands(100, 100 * KIB));
  cluster.tick(50);
  const sent = bytesTo(3, cluster.takeTraffic());
  t.ok(sent >= 4 * MIB && sent <= 5 * MIB);
});

t.test('a dead follower is only probed, and catches up in bounded pages', async (t) => {
  const cluster = Cluster.of(3);
  cluster.node(3).crash();
  cluster.write(1, ...commands(100, 100 * KIB));
  cluster.takeTraffic();
  cluster.tick(100);
  t.ok(bytesTo(3, cluster.takeTraffic()) < 2 * KIB);
  cluster.node(3).start();
  cluster.tick(2);
  t.ok(cluster.takeTraffic().every((packet) => bytesOf(packet) <= MIB));
  t.same(cluster.node(3).applied, cluster.node(1).applied);
});

t.test('many learners that return together share a bounded amount in transit', async (t) => {
  const sizes = { pageBytes: KIB, windowBytes: 4 * KIB, applyBytes: KIB };
  const cluster = Cluster.of(1, 40, { sizes });
  cluster.isolate(1);
  const slot = cluster.write(1, ...commands(100, 200));
  cluster.tick(20);
  cluster.takeTraffic();
  cluster.drops = ({ message }) => message.kind === 'accept';
  cluster.tick(4);
  const sent = cluster.takeTraffic().reduce((sum, packet) => sum + bytesOf(packet), 0);
  t.ok(sent > 24 * KIB && sent < 40 * KIB, 'about eight windows');
  cluster.heal();
  cluster.tickUntil('all hold it', () => cluster.node(1).replica.heldThrough(41) === slot);
});

t.test('a restarted replica applies the rest of its log in bounded steps', async (t) => {
  const cluster = Cluster.of(1);
  cluster.write(1, ...commands(4, 100 * KIB), ...commands(1, MIB));
  const { storage } = cluster.node(1);
  const replica = new Replica({ id: 2, storage, random: cluster, appliedSlot: 2 });
  const steps = [1, 2, 3, 4].map(() => replica.takeReady()?.apply.map(({ slot }) => slot));
  t.same(steps, [[3, 4], [5, 6], [7], undefined]);
});

t.test('a log that has lost applied or chosen entries is reported as damaged', async (t) => {
  const { storage } = Cluster.of(1).node(1);
  const options = { id: 1, storage, random: { fraction: () => 0 } };
  t.throws(() => new Replica({ ...options, appliedSlot: 3 }), { code: 'corrupt' });
  storage.durable.slots[2] = undefined;
  storage.cutPower();
  t.throws(() => new Replica({ ...options, appliedSlot: 0 }).takeReady(), { code: 'corrupt' });
});

t.test('the largest command is replicated, and a larger one is refused', async (t) => {
  const cluster = Cluster.of(2);
  const slot = cluster.write(1, Buffer.alloc(MAX_COMMAND_BYTES));
  t.equal(cluster.node(1).replica.heldThrough(2), slot);
  t.throws(() => cluster.write(1, Buffer.alloc(MAX_COMMAND_BYTES + 1)), {
    code: 'limit-exceeded',
  });
});

t.test('concurrent reads share one round, which starts at once', async (t) => {
  const cluster = Cluster.of(3, 1);
  const slot = cluster.write(1, 'a');
  cluster.takeTraffic();
  const tokens = [1, 2, 3].map(() => cluster.checker.beginRead());
  for (const token of tokens) cluster.node(1).replica.confirmLeadership(token);
  cluster.settle();
  t.same(
    cluster.node(1).confirmed,
    tokens.map((token) => ({ token, slot })),
  );
  t.equal(cluster.takeTraffic().length, 4);
});

t.test('a leader that wakes from suspend confirms no read', async (t) => {
  const cluster = Cluster.of(3);
  cluster.isolate(1);
  cluster.elect(2);
  cluster.write(2, 'newer');
  cluster.heal();
  t.ok(cluster.node(1).replica.confirmLeadership(cluster.checker.beginRead()));
  cluster.settle();
  t.notOk(cluster.node(1).isLeading);
  cluster.tick(20);
  t.same(cluster.node(1).confirmed, []);
  t.equal(cluster.node(1).replica.leader, 2);
});

t.test('a new leader confirms no read until it has chosen what it recovered', async (t) => {
  const cluster = Cluster.of(3);
  cluster.drops = ({ message }) => message.kind === 'accept' && message.values.length === 0;
  const slot = cluster.write(1, 'known to 1 only');
  cluster.node(1).crash();
  cluster.drops = ({ message }) => message.kind === 'accept';
  cluster.elect(2);
  cluster.node(2).replica.confirmLeadership(cluster.checker.beginRead());
  cluster.settle();
  t.same(cluster.node(2).confirmed, []);
  cluster.heal();
  cluster.tick(3);
  t.match(cluster.node(2).confirmed, [{ slot }]);
});
