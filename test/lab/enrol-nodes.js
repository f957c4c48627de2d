// enrol-nodes.js INVITE NAME... enrols a node for each name, as `serve --join` does, and prints their keys in hex.
// The nodes never run, so a test gets a large lab that is off for the cost of one process.
import { randomBytes } from 'node:crypto';
import { join } from '../../dist/node/lifecycle/join.js';
import { parseInvite } from '../../dist/security/invite.js';
import { identityFrom } from '../../dist/security/keys.js';

const [invite, ...names] = process.argv.slice(2);
const logger = { warn: ({ cause }) => console.error(cause) };
for (const name of names) {
  const seed = randomBytes(32);
  await join(parseInvite(invite), { seed }, { name, logger });
  console.log(identityFrom(seed).channel.publicKey.toString('hex'));
}
