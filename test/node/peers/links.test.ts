import t from 'tap';
import { every } from '../../../src/base/clock.js';
import { MINUTE_MS } from '../../../src/base/values/units.js';
import type { Peer } from '../../../src/mcast/channel/channel.js';
import { Links } from '../../../src/node/peers/links.js';
import { Lab } from '../../mcast/lab.js';

const ABSENT = 100;

t.test('a leader dials nodes that are off about once a second in all', async (t) => {
  const lab = new Lab();
  const { endpoint, credentials } = lab.add('member');
  const links = new Links(lab.clock, endpoint, credentials.trust);
  const ids = Array.from({ length: ABSENT }, (_, at) => at + 2);
  for (const id of ids) {
    const key = lab.credentials('member').keyPair.publicKey;
    endpoint.book.learn({ key, addresses: [lab.lan.newAddress()] });
    links.hear({ key, enrolment: { role: 'member', id } } as Peer);
  }
  every(lab.clock, 1000, () => ids.forEach((id) => links.tell(id, Buffer.alloc(1), true)));
  const dials = new Set<Buffer>();
  lab.lan.intercept = ({ bytes }) => void dials.add(bytes);

  links.isLeading = true;
  await lab.clock.advance(3 * MINUTE_MS);
  dials.clear();
  await lab.clock.advance(200_000);
  t.ok(dials.size >= ABSENT && dials.size <= 2 * ABSENT, `${dials.size} dials in 200 s`);

  links.isLeading = false;
  dials.clear();
  await lab.clock.advance(24_000);
  t.ok(dials.size >= ABSENT, 'without the lead, it tries each again within 20 s');
});
