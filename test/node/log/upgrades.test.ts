import t from 'tap';
import { decode, encode } from '../../../src/base/codec.js';
import { present } from '../../../src/base/errors.js';
import { levelOf } from '../../../src/catalog/commands/command-table.js';
import { Session } from '../../../src/client/cluster/session.js';
import { openStore } from '../../../src/client/connect.js';
import { submit } from '../../../src/node/writes/acknowledgement.js';
import { readEntry, type SoftwareRelease } from '../../../src/node/log/release.js';
import { proposalCodec } from '../../../src/protocol/commands.js';
import { SimCluster } from '../../sim/cluster.js';
import type { SimMachine } from '../../sim/machine.js';

/** In these releases, a scrub on demand stands for a command that level 2 has brought. */
function release(oldest: number, newest: number): SoftwareRelease {
  return {
    protocol: { oldest, newest },
    levelOf: (command) => (command.kind === 'requestScrub' ? 2 : levelOf(command)),
  };
}

const FIRST = { release: release(1, 1) };

const levelOn = (machine: SimMachine) => machine.running?.catalog.protocolLevel.current;

async function restart(sim: SimCluster, machine: SimMachine, next: SoftwareRelease) {
  if (machine.running) await sim.do(machine.shutDown());
  machine.release = next;
  machine.expulsion = undefined;
  machine.start();
  await sim.clock.advance(6000);
}

async function upgraded(nodes: number, options = {}) {
  const sim = await SimCluster.start(nodes, 'auto', { ...FIRST, ...options });
  for (const machine of sim.machines) await restart(sim, machine, release(1, 2));
  await sim.untilStatus(({ protocol }) => protocol.level === 2);
  return sim;
}

t.test('nodes are upgraded one at a time while writes go on', async (t) => {
  const sim = await SimCluster.start(5, 'auto', { ...FIRST, storageOnly: 1 });
  const written = new Map<string, Buffer>();
  let isWriting = true;
  const writing = (async () => {
    while (isWriting && written.size < 1000) {
      const path = `/w/${written.size}`;
      const content = sim.random.bytes(2000);
      await sim.store.writeFile(path, content);
      written.set(path, content);
      await new Promise<void>((resolve) => sim.clock.after(1500, resolve));
    }
  })();

  const off = sim.machines[4];
  const storage = sim.machines[5];
  await sim.do(off.shutDown());
  for (const machine of sim.machines.slice(0, 4)) {
    const before = written.size;
    await restart(sim, machine, release(1, 2));
    t.ok(written.size > before, `writes go on while ${machine.name} is upgraded`);
  }
  const mixed = await sim.status();
  t.same(mixed.protocol, { level: 1, waitsFor: ['pc-5', 'pc-6'] });
  t.same(
    mixed.nodes.map(({ protocol }) => protocol.newest),
    [2, 2, 2, 2, 1, 1],
  );
  await t.rejects(sim.do(sim.store.scrub()), {
    code: 'incompatible',
    message: /needs protocol level 2.*Upgrade LanStore on pc-5 and pc-6/,
  });
  t.notOk(
    [...sim.leader.log.proposalsFrom(1)].some(
      ({ value }) =>
        value.kind === 'command' &&
        decode(proposalCodec, value.command).command.kind === 'requestScrub',
    ),
    'the command has not reached the log',
  );

  await restart(sim, storage, release(1, 2));
  await sim.clock.advance(30_000);
  t.same((await sim.status()).protocol, { level: 1, waitsFor: ['pc-5'] }, 'one that is off counts');
  await restart(sim, off, release(1, 2));
  await sim.untilStatus(({ protocol }) => protocol.level === 2);
  await t.resolves(sim.do(sim.store.scrub()));

  isWriting = false;
  await sim.do(writing);
  const lost = [];
  for (const [path, content] of written) if (!(await sim.holds(path, content))) lost.push(path);
  t.same(lost, [], 'a client of the old release has worked throughout');
  await sim.clock.advance(10_000);
  t.same(sim.machines.slice(0, 5).map(levelOn), [2, 2, 2, 2, 2]);
  t.same(sim.errors, []);
});

t.test('a node may go back until the level rises, and removing it lets that rise', async (t) => {
  const sim = await SimCluster.start(3, 'auto', FIRST);
  const [a, b, c] = sim.machines;
  await restart(sim, c, release(1, 2));
  await restart(sim, c, release(1, 1));
  for (const machine of [a, b]) await restart(sim, machine, release(1, 2));
  t.same((await sim.status()).protocol, { level: 1, waitsFor: ['pc-3'] });
  await t.rejects(
    sim.do(submit(sim.leader.node.context, { kind: 'raiseLevel', level: 2 }, 'quorum')),
    { code: 'incompatible', message: /pc-3/ },
    'a raise is checked again in the order of the log',
  );
  await sim.clock.advance(5000);
  t.same(sim.machines.map(levelOn), [1, 1, 1], 'and one that is refused stops nobody');

  await sim.do(c.shutDown());
  await sim.do(sim.store.removeNode('pc-3'));
  await sim.untilStatus(({ protocol }) => protocol.level === 2);
  t.same(sim.errors, []);
});

t.test('ranges that do not fit are refused', async (t) => {
  const sim = await upgraded(3, { storageOnly: 1 });
  const content = await sim.write('/kept', 5000);

  const invite = await sim.do(sim.store.inviteNode());
  await t.rejects(sim.do(sim.join(invite, release(1, 1))), {
    code: 'incompatible',
    message: /at protocol level 2.*speaks 1\. Upgrade LanStore on this machine/,
  });
  await t.rejects(sim.do(sim.join(invite, release(3, 4))), { code: 'incompatible' });
  t.equal((await sim.status()).nodes.length, 4);
  const late = await sim.do(sim.join(invite, release(2, 3)));
  await sim.clock.advance(5000);
  t.equal(levelOn(late), 2, 'the invite is not used up, and a later release reads the early log');

  const client = new Session({ ...sim.partsOf(sim.admin), protocol: { oldest: 4, newest: 5 } });
  await t.rejects(sim.do(openStore(client).writeFile('/kept', 'other')), {
    code: 'incompatible',
    message: /speaks protocol (1 to 2|2 to 3), and this release speaks 4 to 5/,
  });

  const member = sim.machines[1];
  const storage = sim.machines[3];
  for (const machine of [member, storage]) {
    await restart(sim, machine, release(1, 1));
    t.match(machine.expulsion, /at protocol level 2/, `${machine.name} stops if it is too old`);
    await restart(sim, machine, release(4, 5));
    t.match(machine.expulsion, /this release speaks 4 to 5/, 'or if it shares no level');
    await restart(sim, machine, release(1, 2));
    t.equal(machine.expulsion, undefined);
  }
  await sim.untilStatus(({ health, nodes }) => health === 'healthy' && nodes.length === 5);
  t.ok(await sim.holds('/kept', content));
  t.same(sim.errors, []);
});

t.test('a node that has dropped the agreed level stops', async (t) => {
  const sim = await SimCluster.start(3, 'auto', FIRST);
  const [a, b, c] = sim.machines;
  for (const machine of [a, b]) await restart(sim, machine, release(1, 2));
  await restart(sim, c, release(2, 3));
  t.match(c.expulsion, /at protocol level 1.*Run a release here that speaks 1/);
  t.equal((await sim.status()).protocol.level, 1);
});

t.test('a node stops before an entry that it cannot apply', async (t) => {
  const sim = await upgraded(3);
  await sim.write('/after', 100);
  const machine = sim.followers[0];
  await sim.do(machine.shutDown());
  // Alone and with no catalog, it has only its own log to tell it.
  for (const other of sim.machines) if (other.running) other.cutPower();
  machine.catalogDisk.image = undefined;
  machine.release = release(1, 1);
  machine.start();
  const { catalog } = present(machine.running);
  await sim.clock.advance(6000);
  t.match(machine.expulsion, /at protocol level 2/);
  const [{ value }] = machine.log.proposalsFrom(catalog.appliedSlot + 1);
  const bytes = present(value.kind === 'command' ? value.command : undefined);
  const proposal = decode(proposalCodec, bytes);
  t.same(proposal.command, { kind: 'raiseLevel', level: 2 }, 'the raise is its next entry');
  t.equal(catalog.protocolLevel.current, 1);

  // The command's tag, length and level come before the absent local time.
  const unknown = encode(proposalCodec, proposal);
  unknown[unknown.length - 4] = 200;
  t.throws(() => readEntry(unknown, catalog, { oldest: 1, newest: 1 }), {
    code: 'corrupt',
    message: /Entry \d+ of the consensus log is damaged/,
  });

  machine.release = release(1, 2);
  for (const each of sim.machines) each.start();
  await sim.clock.advance(15_000);
  t.equal(machine.node.context.catalog.tree.stat('/after').size, 100, 'upgraded, it goes on');
  t.same(sim.errors, []);
});
