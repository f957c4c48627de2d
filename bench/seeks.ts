import { once } from 'node:events';
import { get } from 'node:http';
import { SeededRandom } from '../test/sim/random.js';

/** Asks a gateway for open-ended ranges, drops each at its first byte as a player does, and prints the times. It runs on the client's host. */

const link = new URL(process.argv[2]);
const size = Number(process.argv[3]);
const random = new SeededRandom('seeks');
const times = [] as number[];
for (let count = 0; count <= 100; count++) {
  const startMs = performance.now();
  const headers = {
    authorization: `Bearer ${link.searchParams.get('token')}`,
    range: `bytes=${random.below(size)}-`,
  };
  const request = get(`${link.origin}/dav/class/lecture.mp4`, { headers });
  const [response] = await once(request, 'response');
  await once(response, 'data');
  if (response.statusCode !== 206) throw new Error(`The gateway answers ${response.statusCode}`);
  // The first opens the file, and is no seek.
  if (count > 0) times.push(performance.now() - startMs);
  request.destroy();
}
console.log(JSON.stringify(times));
