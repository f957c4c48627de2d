import { deepStrictEqual } from 'node:assert';
import fc from 'fast-check';
import t from 'tap';
import { decode, encode } from '../../src/base/codec.js';
import { hasCode } from '../../src/base/errors.js';
import { ballotAbove } from '../../src/group/ballot.js';
import { type Message, messageCodec, Replica, type LogValue } from '../../src/group/index.js';
import { Cluster } from './cluster.js';

const RUNS = { seed: 1, numRuns: 1000 };

const kind = <const K>(name: K): fc.Arbitrary<K> => fc.constant(name);
const plain = <T>(fields: { [K in keyof T]: fc.Arbitrary<T[K]> }): fc.Arbitrary<T> =>
  fc.record(fields).map((record) => ({ ...record }) as T);

const id = fc.integer({ min: 1, max: 5 });
const count = fc.oneof({ arbitrary: fc.nat(8), weight: 9 }, fc.constant(2 ** 52));
const slot = count.map((number) => Math.max(number, 1));
const ballot = fc.oneof(
  count,
  id.map((owner) => ballotAbove(0, owner)),
  id.map((owner) => ballotAbove(ballotAbove(0, owner), owner)),
);
const value: fc.Arbitrary<LogValue> = fc.oneof(
  plain({ kind: kind('noop') }),
  plain({ kind: kind('command'), command: fc.uint8Array().map((bytes) => Buffer.from(bytes)) }),
  plain({ kind: kind('voters'), voters: fc.uniqueArray(id, { minLength: 1 }) }),
);
const proposals = fc.array(plain({ slot, ballot, value }), { maxLength: 2 });
const message: fc.Arbitrary<Message> = fc.oneof(
  plain({ kind: kind('preVote'), poll: count, chosen: count }),
  plain({ kind: kind('preVoteGranted'), poll: fc.nat(2), promised: ballot }),
  plain({ kind: kind('prepare'), ballot, firstSlot: slot }),
  plain({
    kind: kind('promise'),
    ballot,
    firstSlot: slot,
    chosen: count,
    proposals,
    more: fc.boolean(),
  }),
  plain({ kind: kind('accept'), ballot, firstSlot: slot, chosen: count, values: fc.array(value) }),
  plain({
    kind: kind('heartbeat'),
    ballot,
    chosen: count,
    round: count,
    floor: count,
    idleTicks: count,
  }),
  plain({ kind: kind('broadcast'), ballot, firstSlot: slot, values: fc.array(value) }),
  plain({ kind: kind('handOver'), ballot }),
  plain({
    kind: kind('accepted'),
    ballot,
    round: count,
    received: count,
    synced: count,
    chosen: count,
  }),
  plain({ kind: kind('refused'), promised: ballot }),
);

function isRefused(bytes: Uint8Array): boolean {
  try {
    decode(messageCodec, Buffer.from(bytes));
    return false;
  } catch (error) {
    if (hasCode(error, 'malformed')) return true;
    throw error;
  }
}

t.test('a message decodes to itself, and every truncation of it is refused', async () => {
  const property = fc.property(message, (sent) => {
    const bytes = encode(messageCodec, sent);
    deepStrictEqual(decode(messageCodec, bytes), sent);
    return [...bytes.keys()].every((length) => isRefused(bytes.subarray(0, length)));
  });
  fc.assert(property, RUNS);
});

t.test('random and damaged bytes are decoded or refused as malformed', async () => {
  const damaged = fc.tuple(message, fc.nat(), fc.nat(255)).map(([sent, position, byte]) => {
    const bytes = encode(messageCodec, sent);
    bytes[position % bytes.length] = byte;
    return bytes;
  });
  const property = fc.property(fc.oneof(fc.uint8Array(), damaged), (bytes) => {
    isRefused(bytes);
  });
  fc.assert(property, { ...RUNS, numRuns: 5000 });
});

t.test('values beyond the bounds of the format are refused', async (t) => {
  const accept = (value: LogValue, firstSlot = 1): Buffer =>
    encode(messageCodec, { kind: 'accept', ballot: 1, firstSlot, chosen: 0, values: [value] });
  t.ok(isRefused(accept({ kind: 'noop' }, 0)));
  t.ok(isRefused(accept({ kind: 'command', command: Buffer.alloc(4 * 2 ** 20 + 1) })));
  for (const voters of [[], [0], [1, 1]]) t.ok(isRefused(accept({ kind: 'voters', voters })));
});

t.test('senseless messages make no replica throw, whatever its role', async () => {
  const ROLES = ['leader', 'waiting', 'poll', 'candidate'] as const;
  const inputs = fc.array(fc.tuple(id, message), { maxLength: 30, size: 'max' });
  const property = fc.property(fc.constantFrom(...ROLES), inputs, (role, received) => {
    const { storage } = Cluster.of(role === 'leader' ? 1 : 3).node(1);
    const replica = new Replica({ id: 1, storage, random: { fraction: () => 0 }, appliedSlot: 0 });
    replica.setMembers([1, 2, 3]);
    if (role === 'poll' || role === 'candidate') for (let n = 0; n < 5; n++) replica.tick();
    if (role === 'candidate') replica.receive(2, { kind: 'preVoteGranted', poll: 1, promised: 0 });
    for (const [from, sent] of received) {
      const writes = replica.takeReady()?.writes;
      if (writes) storage.save(writes);
      replica.persisted();
      replica.receive(from, sent);
      replica.tick();
    }
  });
  fc.assert(property, RUNS);
});
