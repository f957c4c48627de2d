/** Where a node runs: its machine and its data folder. */
import { existsSync, readdirSync, readFileSync } from 'node:fs';
import { networkInterfaces } from 'node:os';

const CARDS = '/sys/class/net';

/** Names this machine and folder, so that a restored backup can be told from a clone that runs elsewhere. */
export function locationOf(folder: string): string {
  const inUse = Object.values(networkInterfaces()).flatMap((addresses = []) =>
    addresses.flatMap(({ internal, mac }) => (internal ? [] : mac)),
  );
  const builtIn = builtInCards();
  return [folder, ...new Set((builtIn.length > 0 ? builtIn : inUse).sort())].join(' ');
}

/** The MAC addresses of a Linux machine's wired cards. They do not come and go with a link, a VPN or a container. */
function builtInCards(): string[] {
  try {
    return readdirSync(CARDS)
      .filter(
        (name) => existsSync(`${CARDS}/${name}/device`) && !existsSync(`${CARDS}/${name}/wireless`),
      )
      .map((name) => readFileSync(`${CARDS}/${name}/address`, 'utf8').trim());
  } catch {
    return [];
  }
}
