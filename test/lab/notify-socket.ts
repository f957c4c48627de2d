import { Process } from './process.js';
import { until } from './until.js';

/** Node cannot open a Unix datagram socket. Python is there wherever addons are built. */
const LISTENER = `
import json, socket, sys
listener = socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM)
listener.bind(sys.argv[1].replace('@', '\\0', 1) if sys.argv[1][0] == '@' else sys.argv[1])
print(flush=True)
while True: print(json.dumps(listener.recv(4096).decode().split('\\n')), flush=True)
`;

/** Listens as systemd does. Returns a function that gives the lines of all datagrams so far. */
export async function notifySocket(
  address: string,
  owner: { teardown(end: () => unknown): void },
): Promise<() => string[]> {
  const listener = new Process(['python3', '-c', LISTENER, address]);
  owner.teardown(() => listener.stop());
  await until('the socket is bound', () => listener.stdout);
  return () =>
    listener.stdout
      .split('\n')
      .slice(1, -1)
      .flatMap((line) => JSON.parse(line));
}
