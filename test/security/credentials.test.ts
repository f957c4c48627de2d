import t from 'tap';
import { openInto, sealInto, TAG_BYTES } from '../../src/security/aead.js';
import { HOUR_MS } from '../../src/base/values/units.js';
import { isValidReceipt, signReceipt } from '../../src/security/credentials.js';
import { checkTicket, tickets } from '../../src/security/tickets.js';
import { Trust } from '../../src/security/trust.js';
import { formatInvite, parseInvite } from '../../src/security/invite.js';
import { authorityFrom, clusterKeysFrom, type KeyPair } from '../../src/security/keys.js';
import { damage, flipBit } from '../sim/damage.js';
import { SeededRandom } from '../sim/random.js';

const random = new SeededRandom(1);
const seed = random.bytes(32);
const callerKey = random.bytes(32);
const pack = random.bytes(16);
const authority = authorityFrom(seed);
const stranger = authorityFrom(random.bytes(32));

t.test('a sealed chunk opens only unchanged, with its key and in its place', async (t) => {
  const plain = random.bytes(100);
  const key = random.bytes(32);
  const box = Buffer.alloc(100 + TAG_BYTES);
  sealInto(box, plain, key, 5);
  const opened = Buffer.alloc(100);
  t.notOk(box.includes(plain.subarray(0, 8)));
  t.notOk(
    openInto(opened, box, key, 6) ||
      openInto(opened, box, callerKey, 5) ||
      openInto(opened, flipBit(box, random), key, 5),
  );
  t.ok(openInto(opened, box, key, 5));
  t.same(opened, plain);
});

t.test('a ticket is good for one caller, access, scope and time, from a member', async (t) => {
  const node = (id: number, role: 'member' | 'storage', { publicKey }: KeyPair) => ({
    id,
    role,
    key: random.bytes(32),
    signingKey: publicKey,
  });
  const trust = new Trust(clusterKeysFrom(seed));
  trust.adopt({
    ...trust.trustList,
    edition: { epoch: 0, number: 1 },
    nodes: [node(1, 'member', authority), node(2, 'storage', stranger)],
    removedNodes: [3],
  });
  const content = {
    issuer: 1,
    callerKey,
    access: 'write',
    scope: pack.subarray(0, 12),
    expiresAtMs: HOUR_MS,
    isLeaderless: false,
  } as const;
  const ticket = tickets.issue(content, authority);
  const use = { callerKey, access: 'write', pack, nowMs: HOUR_MS, hasLeader: true } as const;
  t.doesNotThrow(() => checkTicket(ticket, trust, use));
  for (const change of [
    { callerKey: seed },
    { access: 'read' as const },
    { pack: random.bytes(16) },
  ])
    t.throws(() => checkTicket(ticket, trust, { ...use, ...change }), { code: 'denied' });
  for (const change of [
    { nowMs: HOUR_MS + 1 },
    { nowMs: 0 },
    { nowMs: HOUR_MS + 1, hasLeader: false },
  ])
    t.throws(() => checkTicket(ticket, trust, { ...use, ...change }), {
      code: 'ticket-expired',
      message: /clock/,
    });

  const leaderless = tickets.issue({ ...content, isLeaderless: true }, authority);
  t.doesNotThrow(() => checkTicket(leaderless, trust, { ...use, nowMs: 0, hasLeader: false }));
  t.throws(() => checkTicket(leaderless, trust, { ...use, nowMs: HOUR_MS + 1 }), {
    code: 'ticket-expired',
  });

  const forged = [
    tickets.issue(content, stranger),
    tickets.issue({ ...content, issuer: 2 }, stranger),
    tickets.issue({ ...content, issuer: 3 }, stranger),
    ...Array.from({ length: 200 }, () => damage(ticket, random)),
  ];
  for (const one of forged.filter((one) => !one.equals(ticket)))
    t.throws(() => checkTicket(one, trust, use), { code: /denied|ticket-expired/ });
});

t.test('a receipt vouches for one shard of one pack', async (t) => {
  const shard = { pack, packBytes: 9, k: 2, index: 1, root: callerKey };
  const receipt = signReceipt(shard, authority);
  t.ok(isValidReceipt(shard, receipt, authority.publicKey));
  t.notOk(isValidReceipt(shard, receipt, stranger.publicKey));
  for (const change of [{ pack: seed }, { packBytes: 8 }, { k: 1 }, { index: 0 }, { root: seed }])
    t.notOk(isValidReceipt({ ...shard, ...change }, receipt, authority.publicKey));
});

t.test('an invite survives pasting, and says when it is cut short', async (t) => {
  const addresses = [{ host: '10.0.0.1', port: 7421 }];
  const invite = {
    admits: 'node' as const,
    cluster: clusterKeysFrom(seed),
    secret: pack,
    addresses,
  };
  const text = formatInvite(invite);
  for (const pasted of [
    text,
    `\ufeff ${text}\r\n`,
    `"${text}"`,
    `“${text}”`,
    `$ lanstore login ${text}`,
    `sudo /opt/lanstore_1/bin/lanstore serve --join=${text} --capacity 50G`,
    `Your invite is ${text}. See you!`,
    text.replace(/.{7}/g, '$& \\\n'),
    text.replace(/.{40}/g, '$&\r\n> '),
  ])
    t.same(parseInvite(pasted), invite);
  t.throws(
    () => parseInvite(`${text}\n${formatInvite({ ...invite, secret: Buffer.alloc(16) })}`),
    /several invites/,
  );
  for (let length = 0; length < text.length; length++)
    t.throws(() => parseInvite(text.slice(0, length)), {
      code: 'invalid-argument',
      message: /cut short|not an invite/,
    });
});
