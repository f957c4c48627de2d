// Answers each line on stdin with the cluster's status, found afresh as `lanstore status` finds it.
// Starting that command for every look would keep a core busy while a test waits.
import { createInterface } from 'node:readline';
import { connect } from '../../dist/index.js';

async function look() {
  const store = await connect({ cache: false });
  try {
    return await store.status();
  } finally {
    await store.close();
  }
}

createInterface({ input: process.stdin }).on('line', async (id) => {
  const answer = await look().then(
    (status) => ({ status }),
    (error) => ({ failure: String(error) }),
  );
  console.log(JSON.stringify({ id, ...answer }));
});
