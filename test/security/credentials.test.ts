import t from 'tap';
import { openInto, sealInto, TAG_BYTES } from '../../src/security/aead.js';
import {
  checkTicket,
  isValidReceipt,
  signReceipt,
  tickets,
} from '../../src/security/credentials.js';
import { formatInvite, parseInvite } from '../../src/security/invite.js';
import { authorityFrom, clusterKeysFrom } from '../../src/security/keys.js';
import { damage, flipBit } from '../sim/damage.js';
import { SeededRandom } from '../sim/random.js';

const random = new SeededRandom(1);
const [seed, holder, pack] = [random.bytes(32), random.bytes(32), random.bytes(16)];
const [authority, stranger] = [authorityFrom(seed), authorityFrom(random.bytes(32))];

t.test('a sealed chunk opens only unchanged, with its key and in its place', async (t) => {
  const [plain, key, box] = [random.bytes(100), random.bytes(32), Buffer.alloc(100 + TAG_BYTES)];
  sealInto(box, plain, key, 5);
  const opened = Buffer.alloc(100);
  t.notOk(box.includes(plain.subarray(0, 8)));
  t.notOk(
    openInto(opened, box, key, 6) ||
      openInto(opened, box, holder, 5) ||
      openInto(opened, flipBit(box, random), key, 5),
  );
  t.ok(openInto(opened, box, key, 5));
  t.same(opened, plain);
});

t.test('a ticket is good for one holder, access, scope and time', async (t) => {
  const content = {
    holder,
    access: 'write',
    scope: pack.subarray(0, 12),
    expiresAtMs: 1000,
  } as const;
  const [ticket, use] = [
    tickets.issue(content, authority),
    { holder, access: 'write', pack, nowMs: 1000 } as const,
  ];
  t.doesNotThrow(() => checkTicket(ticket, authority.publicKey, use));
  for (const change of [{ holder: seed }, { access: 'read' as const }, { pack: random.bytes(16) }])
    t.throws(() => checkTicket(ticket, authority.publicKey, { ...use, ...change }), {
      code: 'denied',
    });
  t.throws(() => checkTicket(ticket, authority.publicKey, { ...use, nowMs: 1001 }), {
    code: 'ticket-expired',
  });
  const forged = [
    tickets.issue(content, stranger),
    ...Array.from({ length: 200 }, () => damage(ticket, random)),
  ];
  for (const one of forged.filter((one) => !one.equals(ticket)))
    t.throws(() => checkTicket(one, authority.publicKey, use), { code: 'denied' });
});

t.test('a receipt vouches for one shard of one pack', async (t) => {
  const vote = { pack, packBytes: 9, k: 2, index: 1, root: holder };
  const receipt = signReceipt(vote, authority);
  t.ok(isValidReceipt(vote, receipt, authority.publicKey));
  t.notOk(isValidReceipt(vote, receipt, stranger.publicKey));
  for (const change of [{ pack: seed }, { packBytes: 8 }, { k: 1 }, { index: 0 }, { root: seed }])
    t.notOk(isValidReceipt({ ...vote, ...change }, receipt, authority.publicKey));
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
    text.replace(/.{40}/g, '$&\r\n> '),
  ])
    t.same(parseInvite(pasted), invite);
  for (let length = 0; length < text.length; length++)
    t.throws(() => parseInvite(text.slice(0, length)), {
      code: 'invalid-argument',
      message: /cut short|not an invite/,
    });
});
