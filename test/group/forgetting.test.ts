import t from 'tap';
import { markAsForgetful } from '../../src/node/metadata/log-alignment.js';
import { Cluster } from './cluster.js';

function forget(cluster: Cluster, ...ids: number[]): void {
  for (const machine of ids.map((id) => cluster.node(id))) {
    machine.crash();
    markAsForgetful(machine.storage);
    machine.storage.sync();
    machine.start();
  }
}

t.test('a voter that has forgotten makes no majority', async (t) => {
  const cluster = Cluster.of(3);
  forget(cluster, 2);
  cluster.isolate(3);
  cluster.write(1, 'lonely');
  cluster.tick(40);
  t.same([cluster.leaders, cluster.node(1).applied.includes('lonely')], [[], false]);
  cluster.heal();
  cluster.tickUntil('it is chosen', () => cluster.node(2).applied.includes('lonely'));
});

t.test('all voters together go on, whatever they have forgotten', async (t) => {
  const cluster = Cluster.of(3);
  forget(cluster, 1, 2, 3);
  cluster.isolate(3);
  cluster.tick(40);
  t.same(cluster.leaders, []);
  cluster.heal();
  cluster.tickUntil('one leads', () => cluster.leaders.length === 1);
  cluster.write(cluster.leaders[0].id, 'together');
  t.ok(cluster.node(3).applied.includes('together'));
});

t.test(
  'a follower learns from its leader that it has lost entries, and gets them again',
  async (t) => {
    const cluster = Cluster.of(3);
    const follower = cluster.node(2);
    const before = follower.storage.copy();
    const applied = [...follower.applied];
    cluster.write(1, 'lost');
    follower.crash();
    follower.storage.save({
      state: before.state(),
      proposals: [...before.proposalsFrom(1)],
      forgetsAll: true,
    });
    follower.storage.sync();
    follower.applied.splice(0, Infinity, ...applied);
    cluster.checker.forgot(2);
    follower.start();
    cluster.tickUntil('it has it again', () => follower.applied.includes('lost'));
    t.ok(follower.replica.hasForgotten);
  },
);

t.test(
  'an entry that does not match its checksum, or the log before it, is not accepted',
  async (t) => {
    const cluster = Cluster.of(3);
    const other = Cluster.of(3);
    cluster.write(1, 'ours');
    other.write(1, 'theirs');
    const acceptOf = (from: Cluster, text: string) => {
      from.drops = ({ to }) => to === 2;
      from.takeTraffic();
      from.write(1, text);
      from.heal();
      return from.takeTraffic().find(({ to, message }) => to === 2 && message.kind === 'accept')!;
    };
    const packet = acceptOf(cluster, 'thesis');
    const foreign = acceptOf(other, 'foreign');
    if (packet.message.kind !== 'accept') return t.fail('no accept');
    const [value] = packet.message.values;
    const altered = { ...packet.message, values: [{ ...value, command: Buffer.from('thesir') }] };
    const { replica, storage } = cluster.node(2);
    const stored = storage.durable.slots.length;
    replica.receive(1, altered);
    replica.receive(1, foreign.message);
    cluster.settle();
    t.equal(storage.durable.slots.length, stored);
    t.ok(
      replica.conflictsWith(other.node(2).replica.head!, undefined),
      'and the heads tell of the fork',
    );
    cluster.tickUntil('the right one comes', () => cluster.node(2).applied.includes('thesis'));
  },
);
