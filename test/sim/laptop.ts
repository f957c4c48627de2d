import { join } from 'node:path';
import { openStore } from '../../src/client/connect.js';
import { LocalState } from '../../src/client/sync/offline/local-state.js';
import { Session } from '../../src/client/cluster/session.js';
import type { LanStore } from '../../src/client/store.js';
import type { SyncReport } from '../../src/client/sync/sync-report.js';
import type { NodeKeys } from '../../src/node/disk/data-folder.js';
import { scratchFolder } from '../lab/files.js';
import { SimCluster } from './cluster.js';

/** A device with a cache and a journal on a real disk. Each use is a new client, as each command is a new process. */
export class Laptop {
  constructor(
    private readonly sim: SimCluster,
    readonly keys: NodeKeys,
    readonly folder = join(scratchFolder(), 'files'),
  ) {}

  static async of(sim: SimCluster, user = 'admin'): Promise<Laptop> {
    return new Laptop(sim, (await sim.login(user)).keys);
  }

  /** `kill` stops it as SIGKILL would: it sends, hears and writes nothing more. */
  open(isOffline = false): {
    store: LanStore;
    kill: () => Promise<void>;
    host: string | undefined;
  } {
    const { sim } = this;
    const parts = { ...sim.partsOf(this.keys), isOffline };
    const session = new Session(parts);
    const local = new LocalState(this.folder, sim.clock, (message) => sim.warnings.push(message));
    const host = parts.network.addresses()[0]?.host;
    const kill = async () => {
      await parts.network.close();
      await session.close();
      await sim.clock.advance(1000);
      local.close();
    };
    return { store: openStore(session, { local }), kill, host };
  }

  online<T>(work: (store: LanStore) => T | Promise<T>): Promise<T> {
    return this.#use(false, work);
  }

  offline<T>(work: (store: LanStore) => T | Promise<T>): Promise<T> {
    return this.#use(true, work);
  }

  sync(): Promise<SyncReport> {
    return this.online((store) => store.offline.sync({ onProblem: () => undefined }));
  }

  #use<T>(isOffline: boolean, work: (store: LanStore) => T | Promise<T>): Promise<T> {
    const { store } = this.open(isOffline);
    return this.sim.do((async () => work(store))().finally(() => store.close()));
  }
}

/** By path: the text of each file, `/` for a folder, and an arrow for a symlink. */
export async function treeOf(store: LanStore, top = '/'): Promise<Record<string, string>> {
  const tree: Record<string, string> = {};
  for await (const { path, type, target } of store.list(top, { recursive: true }))
    tree[path.slice(top === '/' ? 1 : top.length + 1)] =
      type === 'file'
        ? String(await store.readFile(path))
        : type === 'symlink'
          ? `-> ${target}`
          : '/';
  return tree;
}

/** The text of every version of every file below a folder, also in the trash. */
export async function everyContent(store: LanStore, top: string): Promise<Set<string>> {
  const found = new Set<string>();
  const tops = [top];
  for await (const { id } of store.trash(top)) tops.push(`uuid:${id}`);
  for (const one of tops)
    for await (const { id, type } of store.list(one, { recursive: true }))
      for (const version of type === 'file' ? await store.versions(`uuid:${id}`) : [])
        found.add(String(await store.readFile(`uuid:${version.id}`)));
  return found;
}

/** One node, and two laptops that have read the files in `/w`. */
export async function twoLaptops(
  files: Record<string, string> = { 'report.txt': 'first', 'd/a': 'a', 'd/b': 'b' },
) {
  const sim = await SimCluster.start(1);
  for (const [path, content] of Object.entries(files))
    await sim.do(sim.store.writeFile(`/w/${path}`, content));
  const ann = await Laptop.of(sim);
  const ben = await Laptop.of(sim);
  for (const laptop of [ann, ben]) await laptop.online((store) => treeOf(store, '/w'));
  return { sim, ann, ben, tree: () => sim.do(treeOf(sim.store, '/w')) };
}
