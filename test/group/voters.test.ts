import t from 'tap';
import { Cluster } from './cluster.js';

t.test('voters are added one at a time, and only by the leader', async (t) => {
  const cluster = Cluster.of(1, 2);
  const { replica } = cluster.node(1);
  t.notOk(replica.proposeVoter(1), 'a voter already');
  t.notOk(replica.proposeVoter(9), 'not a member');
  t.ok(replica.proposeVoter(2));
  t.notOk(replica.proposeVoter(3), 'a change is pending');
  cluster.settle();
  t.notOk(cluster.node(2).replica.proposeVoter(3));
  t.ok(replica.proposeVoter(3));
  cluster.settle();
  for (const machine of cluster.machines) t.same(machine.replica.voters, [1, 2, 3]);
});

t.test('a learner that never started, has died or is behind is not promoted', async (t) => {
  const cluster = new Cluster(4);
  const { replica } = cluster.node(1);
  cluster.node(2).crash();
  cluster.settle();
  cluster.node(4).isDiskStalled = true;
  cluster.write(1, 'a');
  cluster.node(3).crash();
  cluster.tick(3);
  for (const id of [2, 3, 4]) t.notOk(replica.proposeVoter(id));
});

t.test('an idle learner can be promoted at the second try, whenever the first was', async (t) => {
  for (let ticks = 1; ticks <= 8; ticks++) {
    const cluster = Cluster.of(1, 1);
    const { replica } = cluster.node(1);
    cluster.tick(ticks);
    replica.proposeVoter(2);
    cluster.tick(8);
    replica.proposeVoter(2);
    cluster.settle();
    t.same(replica.voters, [1, 2]);
  }
});

t.test('the slot after a change needs a majority of the new voters', async (t) => {
  const cluster = Cluster.of(3, 1);
  cluster.isolate(3, 4);
  cluster.node(1).replica.proposeVoter(4);
  cluster.write(1, 'after');
  t.equal(cluster.node(1).applied.at(-1), 'voters 1,2,3,4');
  cluster.isolate(3);
  cluster.tick(3);
  t.equal(cluster.node(1).applied.at(-1), 'after');
});

t.test('a majority of outdated voters does not elect a stale candidate', async (t) => {
  const cluster = Cluster.of(3, 2);
  cluster.isolate(3);
  for (const id of [4, 5]) {
    t.ok(cluster.node(1).replica.proposeVoter(id));
    cluster.settle();
  }
  cluster.isolate(2, 3);
  cluster.write(1, 'chosen by 1, 4 and 5');
  cluster.tick(4, [2]);
  cluster.tick(30, [3]);
  t.same(cluster.node(3).replica.voters, [1, 2, 3, 4, 5], 'it learns of the others');
  t.notOk(cluster.node(3).isLeading);
  cluster.node(1).crash();
  cluster.heal();
  cluster.elect(3);
  t.equal(cluster.node(3).applied.at(-1), 'chosen by 1, 4 and 5');
});

t.test('a candidate that recovers a change asks the voters it adds', async (t) => {
  const cluster = Cluster.of(3, 1);
  cluster.drops = ({ from, to }) => from !== 1 || to !== 2;
  cluster.node(1).replica.proposeVoter(4);
  cluster.settle();
  cluster.node(1).crash();
  cluster.isolate(4);
  cluster.tick(30);
  t.notOk(
    cluster.takeTraffic().some(({ from, message }) => from !== 1 && message.kind === 'heartbeat'),
    'nobody leads',
  );
  cluster.heal();
  cluster.tickUntil('4 votes', () => cluster.node(4).replica.voters.includes(4));
});

t.test('a change left over from a lost history is not revived', async (t) => {
  const cluster = Cluster.of(3, 2);
  cluster.isolate(1);
  cluster.write(1, 'lost');
  t.ok(cluster.node(1).replica.proposeVoter(4));
  cluster.settle();
  cluster.elect(2);
  t.ok(cluster.node(2).replica.proposeVoter(5));
  cluster.settle();
  cluster.node(2).crash();
  cluster.node(1).crash();
  cluster.node(1).start();
  cluster.heal();
  cluster.elect(3);
  t.same(cluster.node(3).applied.slice(-2), ['voters 1,2,3,5', 'noop']);
});
