import t from 'tap';
import { deferred } from '../../../src/base/deferred.js';
import { openRemote } from '../../../src/client/connect.js';
import { LiveView } from '../../../src/client/sync/offline/live-view.js';
import { LocalState } from '../../../src/client/sync/offline/local-state.js';
import { Session } from '../../../src/client/cluster/session.js';
import { Drive } from '../../../src/gateway/fuse/drive.js';
import { Inodes } from '../../../src/gateway/fuse/inodes.js';
import { scratchFolder } from '../../lab/files.js';
import { SimCluster } from '../../sim/cluster.js';

/** Orders of calls that a real mount sees only by chance. */

t.test('a stat that is overtaken by the release of a new file still answers', async (t) => {
  const sim = await SimCluster.start(1);
  const session = new Session(sim.partsOf((await sim.login('admin')).keys));
  const local = new LocalState(scratchFolder(), sim.clock, () => undefined);
  const view = new LiveView(openRemote(session), local);
  const drive = new Drive(view, local.folder);
  const handle = await sim.do(drive.create('/new', 0o644));
  await sim.do(drive.file(handle).write(Buffer.from('text'), 0));
  await sim.do(drive.flush(handle));

  const find = view.find.bind(view);
  const released = deferred<void>();
  view.find = (path) => released.promise.then(() => find(path));
  const stat = drive.attributes('/new');
  await sim.do(drive.release(handle));
  released.resolve();
  t.match(await sim.do(stat), { type: 'file', size: 4 });
  await sim.do(session.close());
  local.close();
});

t.test('a full table of inode numbers keeps those of the folders in use', async (t) => {
  const inodes = new Inodes(20);
  const folder = inodes.numberOf('/a/b');
  const files = Array.from({ length: 100 }, (_, at) => inodes.numberOf(`/a/b/${at}`));
  t.equal(new Set([folder, ...files]).size, 101);
  t.same([inodes.numberOf('/a/b'), inodes.numberOf('/a/b/99')], [folder, files[99]]);
  t.notOk(files.includes(inodes.numberOf('/a/b/0')), 'and gives no number twice');
});
