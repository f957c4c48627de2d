import t from 'tap';
import * as c from '../../src/base/codec.js';
import { unwatched } from '../../src/base/deferred.js';
import { MIB } from '../../src/base/limits.js';
import { TAG_BYTES } from '../../src/security/aead.js';
import { sameAddress } from '../../src/mcast/address.js';
import { NO_BYTES } from '../../src/mcast/channel/channel.js';
import { type Connection, envelopeCodec } from '../../src/mcast/connection.js';
import {
  CHANNEL_HEADER_BYTES,
  channelDatagram,
  CONTROL_HEADER_BYTES,
  DATAGRAM_FORMAT,
  encodeNotice,
  Kind,
  MAGIC,
  PIECE_HEADER_BYTES,
} from '../../src/mcast/datagram.js';
import { type Frame, framesCodec, MAX_MESSAGE_BYTES } from '../../src/mcast/channel/frames.js';
import { damage, flipBit } from '../sim/damage.js';
import type { Packet } from '../sim/network.js';
import type { SeededRandom } from '../sim/random.js';
import { content, download, echo, hold, isPiece, Lab, type Machine, upload } from './lab.js';

const HELLO = Buffer.from('hello');
const UNREACHABLE = { code: 'unreachable' };
const TAG = Buffer.alloc(TAG_BYTES);

function record(lab: Lab): Packet[] {
  const packets: Packet[] = [];
  lab.lan.intercept = (packet) => {
    packets.push({ ...packet, bytes: Buffer.from(packet.bytes) });
    return packet.bytes;
  };
  return packets;
}

/** A node, and the datagrams that it got during a query, a handshake and some calls. */
async function recordedSession(lab: Lab) {
  const packets = record(lab);
  const pair = await lab.pair();
  pair.client.endpoint.discovery.query([]);
  await lab.clock.finish(echo(pair.connection, HELLO));
  await lab.clock.finish(echo(pair.connection, HELLO, content(5000)));
  await lab.clock.advance(10);
  const received = packets.filter(({ to }) => sameAddress(to, pair.node.network.address));
  return { ...pair, received };
}

/** Sends frames under a connection's own keys, as a faulty release of the program might. */
function frameSender(machine: Machine, { channel }: Connection): (...frames: Frame[]) => void {
  let counter = 1_000_000;
  return (...frames) => {
    const plain = c.encode(framesCodec, frames);
    const length = CONTROL_HEADER_BYTES + plain.length + TAG_BYTES;
    const datagram = channelDatagram(Kind.control, channel.params.remoteId, length);
    datagram.writeUIntLE(++counter, CHANNEL_HEADER_BYTES, 6);
    datagram.set(plain, CONTROL_HEADER_BYTES);
    channel.params.keys.send.sealDatagram(datagram, CONTROL_HEADER_BYTES, counter);
    machine.network.send(datagram, channel.address);
  };
}

function senselessFrame(random: SeededRandom): Frame {
  const number = () => (random.chance(0.9) ? random.below(8) : random.pick([1000, 2 ** 32 - 1]));
  const size = () => random.pick([0, 1, 2000, 100_000, MIB, MAX_MESSAGE_BYTES]);
  const id = number();
  const call = number();
  const method = number();
  const head = c.encode(
    envelopeCodec,
    random.pick<c.Infer<typeof envelopeCodec>>([
      { kind: 'request', call, method, head: c.encode(c.uint, 50_000) },
      { kind: 'response', call, head: HELLO },
      { kind: 'failure', call, code: 'odd', message: '' },
      { kind: 'cancel', call },
      { kind: 'tell', method, head: HELLO },
    ]),
  );
  return random.pick<Frame>([
    { kind: 'inline', id, head: random.chance(0.9) ? head : damage(head, random), body: HELLO },
    { kind: 'offer', id, headBytes: random.below(3), bodyBytes: size(), tag: TAG },
    { kind: 'withdraw', id },
    { kind: 'accept', id },
    { kind: 'done', id, again: random.chance(0.5) },
    { kind: 'ack', ranges: Array.from({ length: random.below(8) }, number), limit: number() },
    { kind: 'probe', sequence: number() },
    { kind: 'note', head },
    { kind: 'ping' },
    { kind: 'pong' },
  ]);
}

t.test('the wire shows no head', async (t) => {
  const lab = new Lab();
  const packets = record(lab);
  const { connection } = await lab.pair();
  for (const repeats of [1, 1000])
    t.ok(await lab.clock.finish(echo(connection, Buffer.from('/exams/key'.repeat(repeats)))));
  t.notOk(packets.some(({ bytes }) => bytes.includes('/exams/key')));
});

t.test('a replayed session runs no call and redirects nothing, even after a restart', async (t) => {
  const lab = new Lab();
  const { node, client, connection, received } = await recordedSession(lab);
  const elsewhere = lab.lan.newAddress();
  for (const { bytes } of received) node.network.deliver(Buffer.from(bytes), elsewhere);
  await lab.clock.advance(100);
  t.equal(node.service.requests.length, 2);
  t.ok(node.endpoint.ignored.foreign > 0);
  t.same(node.service.requests[0]?.connection.channel.address, client.network.address);
  t.ok(await lab.clock.finish(echo(connection, HELLO)));

  const restarted = lab.restart(node);
  for (const { bytes, from } of received) restarted.network.deliver(Buffer.from(bytes), from);
  await lab.clock.advance(100);
  t.equal(restarted.service.requests.length, 0);
});

t.test('a message with an altered byte is sent again, and never delivered', async (t) => {
  const lab = new Lab();
  const { node, connection } = await lab.pair();
  let pieces = 0;
  lab.lan.intercept = ({ bytes }) =>
    isPiece(bytes) && ++pieces === 5 ? Buffer.from(bytes).fill(0, 100, 110) : bytes;
  t.ok(await lab.clock.finish(upload(connection, 100_000)));
  t.equal(node.service.requests.length, 1);
  t.equal(node.endpoint.ignored.foreign, 1);
});

t.test('no altered bit in the header of a piece stalls its transfer', async (t) => {
  const lab = new Lab();
  const { connection } = await lab.pair();
  const stalled: number[] = [];
  for (let bit = 0; bit < 8 * PIECE_HEADER_BYTES && stalled.length === 0; bit++) {
    let pieces = 0;
    lab.lan.intercept = ({ bytes }) => {
      if (!isPiece(bytes) || ++pieces !== 3) return bytes;
      const copy = Buffer.from(bytes);
      copy.writeUInt8(copy.readUInt8(bit >> 3) ^ (1 << (bit % 8)), bit >> 3);
      return copy;
    };
    if (!(await lab.clock.finish(upload(connection, 10_000), 500).catch(() => false)))
      stalled.push(bit);
  }
  t.same(stalled, []);
});

t.test('pieces numbered beyond their credit do not make the sender repeat itself', async (t) => {
  const lab = new Lab();
  const { node, connection } = await lab.pair();
  let pieces = 0;
  lab.lan.intercept = ({ bytes, from }) => {
    if (!isPiece(bytes) || ++pieces !== 1) return bytes;
    const copy = Buffer.from(bytes);
    copy.writeUInt32LE(8000, CHANNEL_HEADER_BYTES);
    lab.clock.soon(() => node.network.deliver(copy, from));
    return bytes;
  };
  t.ok(await lab.clock.finish(upload(connection, MIB)));
  t.equal(pieces, Math.ceil(MIB / (1472 - PIECE_HEADER_BYTES)));
});

t.test('calls give the right bytes while datagrams are altered on their way', async (t) => {
  const lab = new Lab();
  lab.lan.intercept = ({ bytes }) =>
    lab.random.chance(0.05) ? flipBit(bytes, lab.random, lab.random.pick([24, 1500])) : bytes;
  const { node, connection } = await lab.pair();
  const calls = Array.from({ length: 60 }, (_, n) => echo(connection, HELLO, content(n * 300, n)));
  t.notOk((await lab.clock.finish(Promise.all(calls))).includes(false));
  t.equal(node.service.requests.length, calls.length);
});

t.test('a reset from anyone but the peer does not close a live channel', async (t) => {
  const lab = new Lab();
  const { client, connection } = await lab.pair();
  const reset = channelDatagram(Kind.reset, connection.channel.params.remoteId, 9);
  client.network.deliver(reset, lab.lan.newAddress());
  await lab.clock.advance(5000);
  t.ok(await lab.clock.finish(echo(connection, HELLO)));
});

t.test('other software, other clusters and later releases are counted', async (t) => {
  const lab = new Lab();
  const node = lab.add('member');
  const packets = record(lab);
  for (const datagram of [
    Buffer.from('M-SEARCH * HTTP/1.1\r\n'),
    Buffer.of(MAGIC),
    channelDatagram(99, 0, 20),
    encodeNotice({ kind: 'query' }, lab.random.bytes(32)),
    Buffer.of(MAGIC, DATAGRAM_FORMAT + 1, 0, 0, 0),
  ])
    node.network.deliver(datagram, lab.lan.newAddress());
  t.same(node.endpoint.ignored, { foreign: 4, newerFormat: 1 });
  t.same(packets, []);
});

t.test('damaged datagrams harm no call, and earn no reply larger than themselves', async (t) => {
  const lab = new Lab();
  const { node, connection, received } = await recordedSession(lab);
  const stranger = lab.lan.newAddress();
  let repliedBytes = 0;
  let replies = 0;
  let amplified = 0;
  lab.lan.intercept = ({ bytes, to }) => {
    if (sameAddress(to, stranger)) repliedBytes += bytes.length;
    return bytes;
  };
  for (let round = 0; round < 40; round++) {
    const call = echo(connection, HELLO, content(20_000, round));
    await lab.clock.advance(0.5);
    for (let count = 0; count < 150; count++) {
      const { bytes } = lab.random.pick(received);
      const datagram = lab.random.chance(0.1) ? Buffer.from(bytes) : damage(bytes, lab.random);
      if (datagram.length >= 5 && lab.random.chance(0.5))
        datagram.writeUInt16LE(datagram.length, 3);
      repliedBytes = 0;
      node.network.deliver(datagram, stranger);
      replies += Number(repliedBytes > 0);
      amplified += Number(repliedBytes > datagram.length);
    }
    if (!(await lab.clock.finish(call))) t.fail(`wrong bytes in round ${round}`);
  }
  t.ok(replies > 100);
  t.equal(amplified, 0);
  t.equal(node.service.requests.length, 2 + 40);
});

t.test('damaged notices that bear the mark of the cluster harm nothing', async (t) => {
  const lab = new Lab();
  const { node, client, received } = await recordedSession(lab);
  const dial = received[0]?.bytes.subarray(0, 300) ?? NO_BYTES;
  for (let caller = 0; caller < 100; caller++) {
    const kind = lab.random.pick(['dial', 'answer'] as const);
    const notice = { kind, caller, noise: damage(dial, lab.random) };
    const datagram = encodeNotice(notice, client.credentials.trust.discovery);
    node.network.deliver(datagram, client.network.address);
  }
  t.ok(await lab.clock.finish(echo(await lab.connect(lab.add('user'), node), HELLO)));
});

t.test('a dial to a key that is no key fails like any other, every time', async (t) => {
  const lab = new Lab();
  const { endpoint } = lab.add('user');
  for (let round = 0; round < 2; round++)
    await t.rejects(lab.clock.finish(endpoint.connect(Buffer.alloc(32))), UNREACHABLE);
});

t.test(
  'a borrowed certificate opens no channel, a foreign one makes a guest, and a user is no node',
  async (t) => {
    const lab = new Lab();
    const node = lab.add('member');
    const { certificate } = node.credentials;
    const borrower = lab.add('user', {}, { ...lab.credentials('guest'), certificate });
    await t.rejects(lab.connect(borrower, node), UNREACHABLE);
    const foreign = { ...new Lab({}, 2).credentials('member'), trust: node.credentials.trust };
    await lab.clock.finish(echo(await lab.connect(lab.add('user', {}, foreign), node), content(1)));
    t.equal(node.service.requests[0].connection.peer.enrolment, undefined);
    const pretender = lab.add('member', {}, lab.credentials('user'));
    await lab.connect(node, pretender);
    await t.rejects(lab.clock.finish(node.endpoint.connectMember(pretender.key)), {
      message: /not a member of this cluster/,
    });
  },
);

t.test('a guest makes two small calls at a time, and sends no large message', async (t) => {
  const lab = new Lab();
  const node = lab.add('member');
  const connection = await lab.connect(lab.add('guest'), node);
  t.ok(await lab.clock.finish(download(connection, 20_000)));
  for (let count = 0; count < 2; count++) void unwatched(hold(connection));
  await t.rejects(lab.clock.finish(echo(connection, HELLO)), { code: 'busy' });
  await t.rejects(lab.clock.finish(upload(connection, 2000)), UNREACHABLE);
  t.equal(node.service.requests.length, 3);
});

t.test('an id used for an offer and then for a small message leaks no memory', async (t) => {
  const lab = new Lab();
  const { node, client, connection } = await lab.pair({ bulkBytes: MIB });
  const head = c.encode(envelopeCodec, { kind: 'cancel', call: 0 });
  frameSender(client, connection)(
    { kind: 'offer', id: 0, headBytes: 1, bodyBytes: MIB, tag: TAG },
    { kind: 'inline', id: 0, head, body: NO_BYTES },
  );
  t.ok(await lab.clock.finish(upload(await lab.connect(lab.add('user'), node), 5000), 100));
});

t.test('a peer that takes all the memory and sends nothing loses it', async (t) => {
  const lab = new Lab();
  const { node, client, connection } = await lab.pair({ bulkBytes: MIB });
  const send = frameSender(client, connection);
  send({ kind: 'offer', id: 0, headBytes: 1, bodyBytes: MIB, tag: TAG });
  t.ok(await lab.clock.finish(upload(await lab.connect(lab.add('user'), node), 5000), 15_000));
  t.ok(connection.channel.isClosed);
});

t.test('a service that throws on a tell costs only that peer its channel', async (t) => {
  const lab = new Lab();
  const { node, connection } = await lab.pair();
  node.service.onTell = (_, head) => void c.decode(c.fixed(100), head);
  connection.tell(0, HELLO, false);
  await lab.clock.until(() => connection.channel.isClosed, 100);
  t.ok(await lab.clock.finish(echo(await lab.connect(lab.add('user'), node), HELLO)));
});

t.test('senseless frames from an enrolled peer do not stop a node serving others', async (t) => {
  const lab = new Lab();
  const { node, connection } = await lab.pair({ bulkBytes: MIB });
  const faulty = lab.add('user');
  let served = 0;
  for (let round = 0; round < 60; round++) {
    const own = await lab.connect(faulty, node);
    const send = frameSender(faulty, own);
    void unwatched(echo(own, HELLO, content(30_000)));
    for (let count = 0; count < 25; count++) {
      send(senselessFrame(lab.random), senselessFrame(lab.random));
      await lab.clock.advance(lab.random.pick([0.1, 3]));
    }
    send({ kind: 'close' });
    own.channel.close();
    served += Number(await lab.clock.finish(upload(connection, 5000), 100));
  }
  t.equal(served, 60);
});
