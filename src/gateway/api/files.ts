/**
 * The dashboard's calls about files. Contents travel by WebDAV, as do moves and removals, which must respect its locks.
 */
import { posix } from 'node:path';
import * as v from 'valibot';
import { fallBackTo, LanStoreError } from '../../base/errors.js';
import { isWithin, nameKey, normalizePath } from '../../base/paths.js';
import {
  findFile,
  gatewaysOf,
  isOpenToOthers,
  MissingMachines,
  untilFileReadable,
} from '../../client/index.js';
import { WakingBegun } from '../waking-pages.js';
import { call, type ApiContext, count, duration, firstOf, flag, text } from './call.js';

/** Entries in one answer. The user reaches the others with the filter. */
const MAX_LISTED = 10_000;
/** Each folder whose rights are checked costs a call to the cluster. */
const MAX_CHECKED_FOLDERS = 100;

/** All fields are missing if the file can be read now. */
export interface ReadObstacle {
  /** The notice of a read that waits for machines which are being woken. */
  waking?: string;
  /** The error of a read that lacks machines, and those of them that the caller may wake. */
  refusal?: string;
  wakeable?: string[];
}

function matcherFor(filter: string): (text: string) => boolean {
  const wanted = nameKey(filter).toLowerCase();
  return (candidate) => nameKey(candidate).toLowerCase().includes(wanted);
}

/**
 * Tells which of these folders the caller may write to. Folders beyond the limit count as writable, since the nodes
 * check the right again when a file is restored.
 */
async function writableAmong(
  folders: string[],
  { bearer, store, signal }: ApiContext,
): Promise<(folder: string) => boolean> {
  if (bearer.token?.readOnly) return () => false;
  const { name, roles } = await store.access.whoami({ signal });
  if (roles.includes('admin')) return () => true;
  const others = [...new Set(folders)].filter((folder) => !isWithin(folder, `/home/${name}`));
  const refused = new Set<string>();
  // The trash lists the newest entries last and the page shows them first, so the last folders are checked.
  for (const folder of others.slice(-MAX_CHECKED_FOLDERS)) {
    const isAllowed = await store.access
      .acl(folder, { signal })
      .then(({ write }) => write.allowed, fallBackTo(true, 'denied', 'not-found'));
    if (!isAllowed) refused.add(folder);
  }
  return (folder) => !refused.has(folder);
}

export const fileCalls = {
  /** Lists the entries of a folder whose names contain `filter` and, if `names` is given, are among those. */
  list: call(
    { path: text, filter: v.optional(text, ''), names: v.optional(v.array(text)) },
    async ({ path, filter, names }, { store, signal, account }) => {
      const [folder, { write }] = await Promise.all([
        store.stat(path, { signal }),
        store.access.acl(path, { signal }),
      ]);
      if (folder.type !== 'directory')
        throw new LanStoreError('not-a-directory', `${folder.path} is not a folder.`);
      const matches = matcherFor(filter);
      const wanted = names && new Set(names.map(nameKey));
      const found = await firstOf(
        account,
        store.list(path, { signal }),
        MAX_LISTED,
        ({ name }) => matches(name) && (wanted?.has(nameKey(name)) ?? true),
      );
      return { folder, mayWrite: write.allowed, ...found };
    },
  ),
  /**
   * Fails as the upload of a file of this size would. The dashboard asks first, because a browser sends a whole body
   * before it reads the answer.
   */
  checkUpload: call({ path: text, bytes: count }, ({ path, bytes }, { bearer, signal }) =>
    bearer.checkUpload(normalizePath(path), bytes, signal),
  ),
  /** Tells what a read of the file would meet. If that read would wake machines, so does this call. */
  checkRead: call(
    { path: text, version: v.optional(count) },
    async (target, { bearer: { remote, session }, signal }): Promise<ReadObstacle> => {
      const file = await findFile(remote, target, signal);
      try {
        await untilFileReadable(remote, file, signal, (notice) => {
          throw new WakingBegun(notice);
        });
        return {};
      } catch (error) {
        if (error instanceof WakingBegun) return { waking: error.message };
        if (error instanceof MissingMachines)
          return { refusal: error.message, wakeable: session.isReadOnly ? [] : error.names };
        throw error;
      }
    },
  ),
  stat: call({ path: text }, ({ path }, { store, signal }) => store.stat(path, { signal })),
  makeFolder: call({ path: text, parents: flag }, ({ path, parents }, { store, signal }) =>
    store.mkdir(path, { parents, signal }),
  ),
  versions: call({ path: text }, ({ path }, { store, signal }) => store.versions(path, { signal })),
  trash: call({ filter: v.optional(text, '') }, async ({ filter }, context) => {
    const { store, signal } = context;
    const matches = matcherFor(filter);
    const { items, more } = await firstOf(
      context.account,
      store.trash('/', { signal }),
      MAX_LISTED,
      ({ path }) => matches(path),
    );
    const mayWrite = await writableAmong(
      items.map(({ path }) => posix.dirname(path)),
      context,
    );
    return {
      items: items.map((item) => ({ ...item, mayRestore: mayWrite(posix.dirname(item.path)) })),
      more,
    };
  }),
  /** Returns the path of the restored file. */
  restore: call(
    { path: text, version: v.optional(count) },
    ({ path, version }, { store, signal }) => store.restore(path, { version, signal }),
  ),
  /** Creates a share link. `gateway` is the URL of a node's gateway that other machines can reach, if there is one. */
  share: call(
    { path: text, ttl: duration, once: flag },
    async ({ path, ttl, once }, { store, signal }) => {
      const { nodes } = await store.status({ signal });
      const secret = await store.access.createShare(path, { ttlMs: ttl, once, signal });
      return { secret, gateway: gatewaysOf(nodes).find(isOpenToOthers) };
    },
  ),
  links: call({}, async (_, { store, signal }) =>
    (await store.access.tokens({ signal })).flatMap(({ share, ...token }) =>
      share ? { ...token, ...share } : [],
    ),
  ),
  revokeToken: call({ id: count }, ({ id }, { store, signal }) =>
    store.access.revokeToken(id, { signal }),
  ),
};
