/**
 * WebDAV's write locks: LOCK, UNLOCK and the checks that other methods make. Locks are kept in the catalog, so they
 * hold on every gateway.
 */
import { posix } from 'node:path';
import { hasCode } from '../../base/errors.js';
import { formatUuid, uuidFrom } from '../../base/ids.js';
import { MAX_LOCK_OWNER_BYTES } from '../../base/limits.js';
import { isWithin, nameKey } from '../../base/paths.js';
import { systemRandom } from '../../base/random.js';
import { DAY_MS, HOUR_MS } from '../../base/values/units.js';
import { childrenOf, formatXml, sanitizeXml } from '../../base/xml.js';
import { writeFrom } from '../../client/index.js';
import type { Lock } from '../../protocol/calls/lock-calls.js';
import { checkConditions, etagOf } from '../http/conditions.js';
import { HttpError } from '../http/http-error.js';
import { ITEM_BYTES } from '../memory/memory-costs.js';
import { type Condition, type ConditionList, parseIf } from './if-header.js';
import { checkParentOf, type DavRequest, depthOf, find, hrefOf, pathOfUrl } from './request.js';

const DEFAULT_LIFE_MS = HOUR_MS;
const MAX_LIFE_MS = DAY_MS;

function tokenUriOf({ token }: Pick<Lock, 'token'>): string {
  return `opaquelocktoken:${formatUuid(token)}`;
}

export function covers(lock: Lock, path: string): boolean {
  return lock.isDeep ? isWithin(path, lock.path) : nameKey(path) === lock.path;
}

/** Lists the locks on the path and above it, and with `below` those within it. The request is charged for them. */
export async function locksAt(
  { bearer, exchange, signal }: DavRequest,
  path: string,
  below: boolean,
): Promise<Lock[]> {
  const locks = await bearer.locks(path, below, signal);
  exchange.account.reserve(
    locks.reduce((sum, lock) => sum + ITEM_BYTES + 2 * (lock.path.length + lock.owner.length), 0),
  );
  return locks;
}

function conditionsOf({ exchange }: DavRequest): ConditionList[] {
  const header = exchange.header('if');
  return header === undefined ? [] : parseIf(header);
}

/** Whether the request presents the lock's token. That counts only from the user who took the lock. */
function isHeld(request: DavRequest, lock: Lock): boolean {
  return (
    lock.isOwn &&
    conditionsOf(request).some(({ conditions }) =>
      conditions.some(({ token }) => token?.toLowerCase() === tokenUriOf(lock)),
    )
  );
}

/** Throws unless the request's If header, if it has one, is satisfied. */
export async function checkIf(request: DavRequest): Promise<void> {
  const lists = conditionsOf(request);
  for (const { url, conditions } of lists) {
    const path = url === undefined ? request.path : pathOfUrl(request, url);
    const [found, locks] =
      path === undefined
        ? [undefined, []]
        : await Promise.all([
            find(request, path),
            request.bearer.locks(path, false, request.signal),
          ]);
    // Clients also present the token of a folder's lock for a file that they put into that folder.
    const near = locks.filter(
      (lock) => covers(lock, path ?? '') || covers(lock, posix.dirname(path ?? '')),
    );
    const isSatisfied = ({ isNegated, token, etag }: Condition): boolean =>
      isNegated !==
      (token === undefined
        ? found !== undefined && etagOf(found.entry) === etag?.replace(/^W\//, '')
        : near.some((lock) => tokenUriOf(lock) === token.toLowerCase()));
    if (conditions.every(isSatisfied)) return;
  }
  if (lists.length > 0) throw new HttpError(412, 'The If header does not hold.');
}

/**
 * Throws if a lock that the request does not hold forbids the change. Changing a `name` (creating, moving or removing)
 * also affects the parent folder and everything below the path. Returns the locks at and below the path.
 */
export async function checkUnlocked(
  request: DavRequest,
  path: string,
  what: 'content' | 'name',
): Promise<Lock[]> {
  const all = await locksAt(request, path, what === 'name');
  const below = all.filter((lock) => isWithin(lock.path, path));
  for (const one of what === 'name'
    ? [path, posix.dirname(path), ...below.map((lock) => lock.path)]
    : [path]) {
    const locks = all.filter((lock) => covers(lock, one));
    if (locks[0] && !locks.some((lock) => isHeld(request, lock)))
      throw new HttpError(423, `${one} is locked.`, {
        condition: `<D:lock-token-submitted>${hrefOf(locks[0].path)}</D:lock-token-submitted>`,
      });
  }
  return below;
}

/** Releases the user's own locks on what has been moved or removed. Other users' shared locks are left to expire. */
export async function releaseLocks({ bearer, signal }: DavRequest, locks: Lock[]): Promise<void> {
  for (const { token } of locks.filter(({ isOwn }) => isOwn))
    await bearer.changeLock({ kind: 'release', token }, signal).catch(() => undefined);
}

export function describeLocks(locks: Lock[]): string {
  return locks
    .map(
      (lock) =>
        `<D:activelock><D:locktype><D:write/></D:locktype><D:lockscope><D:${lock.isShared ? 'shared' : 'exclusive'}/></D:lockscope><D:depth>${lock.isDeep ? 'infinity' : '0'}</D:depth>${sanitizeXml(lock.owner)}` +
        `<D:timeout>Second-${Math.ceil(lock.leftMs / 1000)}</D:timeout><D:locktoken><D:href>${tokenUriOf(lock)}</D:href></D:locktoken><D:lockroot>${hrefOf(lock.path)}</D:lockroot></D:activelock>`,
    )
    .join('');
}

export async function lock(request: DavRequest): Promise<void> {
  const { exchange, bearer, path, signal } = request;
  const info = await exchange.xml('lockinfo');
  const seconds = /second-(\d+)/i.exec(exchange.header('timeout') ?? '')?.[1];
  const lifeMs =
    seconds === undefined
      ? DEFAULT_LIFE_MS
      : Math.min(MAX_LIFE_MS, 1000 * Math.max(1, Number(seconds)));
  const answer = (status: number, held: Lock): void =>
    exchange.answerXml(
      status,
      `<D:prop xmlns:D="DAV:"><D:lockdiscovery>${describeLocks([{ ...held, leftMs: lifeMs }])}</D:lockdiscovery></D:prop>`,
      info && { 'lock-token': `<${tokenUriOf(held)}>` },
    );
  if (!info) {
    const held = (await bearer.locks(path, false, signal)).find(
      (one) => covers(one, path) && isHeld(request, one),
    );
    if (!held) throw new HttpError(412, 'There is no such lock to renew.');
    await bearer.changeLock({ kind: 'renew', token: held.token, lifeMs }, signal);
    answer(200, held);
    return;
  }
  const [scope] = childrenOf(childrenOf(info, 'lockscope')[0]);
  const owner = childrenOf(info, 'owner').slice(0, 1).map(formatXml).join('');
  if (!scope || Buffer.byteLength(owner) > MAX_LOCK_OWNER_BYTES)
    throw new HttpError(
      400,
      `A lock needs a scope, and an owner of at most ${MAX_LOCK_OWNER_BYTES} bytes.`,
    );
  const taken = {
    token: uuidFrom(Date.now(), systemRandom.bytes(16), 0),
    path,
    owner,
    isDeep: depthOf(request, '0', 'infinity') !== '0',
    isShared: scope.name === 'shared',
  };
  const found = await find(request, path);
  checkConditions(exchange, found?.entry);
  if (!found)
    await Promise.all([
      checkParentOf(request, path),
      checkUnlocked(request, posix.dirname(path), 'content'),
    ]);
  await bearer.changeLock({ kind: 'take', ...taken, lifeMs }, signal);
  const held = { ...taken, leftMs: lifeMs, isOwn: true };
  if (!found)
    await createEmptyFile(request).catch(async (error: unknown) => {
      await releaseLocks(request, [held]);
      throw error;
    });
  answer(found ? 200 : 201, held);
}

/**
 * Creates the empty file that a LOCK of a free name calls for. In the cluster, a file that has appeared meanwhile is
 * left alone.
 */
async function createEmptyFile({ bearer: { remote }, path, signal }: DavRequest): Promise<void> {
  try {
    await remote.publish(
      {
        kind: 'updateFile',
        path,
        writer: systemRandom.bytes(16),
        isFinal: true,
        mtimeMs: Date.now(),
        updates: [],
      },
      signal,
    );
  } catch (error) {
    if (!hasCode(error, 'outside')) throw error;
    await writeFrom(remote, path, Buffer.alloc(0), { signal });
  }
}

export async function unlock({ exchange, bearer, path, signal }: DavRequest): Promise<void> {
  const name = /^\s*<?([^<>\s]+)>?\s*$/
    .exec(exchange.header('lock-token') ?? '')?.[1]
    ?.toLowerCase();
  if (name === undefined) throw new HttpError(400, 'The Lock-Token header is missing.');
  const held = (await bearer.locks(path, false, signal)).find(
    (one) => covers(one, path) && tokenUriOf(one) === name,
  );
  if (!held)
    throw new HttpError(409, 'There is no such lock here.', {
      condition: '<D:lock-token-matches-request-uri/>',
    });
  await bearer.changeLock({ kind: 'release', token: held.token }, signal);
  exchange.answer(204);
}
