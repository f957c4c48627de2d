import { connect } from '../src/client/connect.js';
import { SeededRandom } from '../test/sim/random.js';

/** Saves 1,000 versions of a 4 MB file, each with a small edit. It runs on the client's host. */

const store = await connect();
const random = new SeededRandom('many');
const content = random.bytes(4e6);
for (let count = 0; count < 1000; count++) {
  random.bytes(100).copy(content, random.below(content.length - 100));
  await store.writeFile('/many', content);
}
await store.close();
