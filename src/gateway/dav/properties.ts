/** PROPFIND and PROPPATCH. Live properties are computed from an entry, and all others are stored in the catalog. */
import { STATUS_CODES } from 'node:http';
import { every, systemClock } from '../../base/clock.js';
import { fallBackTo, present } from '../../base/errors.js';
import { KIB, MAX_PROPERTIES, MAX_PROPERTY_BYTES } from '../../base/limits.js';
import {
  childrenOf,
  DAV,
  escapeMarkup,
  formatXml,
  parseXml,
  sanitizeXml,
  textOf,
  type XmlElement,
} from '../../base/xml.js';
import {
  type Listed,
  PAGE_PROPERTY_ENTRIES,
  type UserQuota,
  userQuotaOf,
} from '../../client/index.js';
import type { Lock } from '../../protocol/calls/lock-calls.js';
import type { Entry, Property } from '../../protocol/records.js';
import { checkConditions, etagOf, httpDate } from '../http/conditions.js';
import { typeOf } from '../http/content-type.js';
import { XML_HEAD, XML_TYPE } from '../http/exchange.js';
import { entriesIn } from '../http/folder-entries.js';
import { HttpError } from '../http/http-error.js';
import { ITEM_BYTES, TRANSFER_BYTES } from '../memory/memory-costs.js';
import { CHECKSUMS, checksumsOf, OWNCLOUD, STORED_CHECKSUMS } from './checksums.js';
import { checkUnlocked, covers, describeLocks, locksAt } from './locks.js';
import { type DavRequest, depthOf, findOrFail, hrefOf } from './request.js';

/** A PROPFIND's answer is written in parts of about this size. */
const WRITE_CHARACTERS = 16 * KIB;
/** While files are read for their checksums, a newline is sent this often so that the client does not time out. */
const KEEP_ALIVE_MS = 10_000;
const MAX_NAMED_PROPERTIES = 256;
const SUPPORTED_LOCKS = ['exclusive', 'shared']
  .map(
    (scope) =>
      `<D:lockentry><D:lockscope><D:${scope}/></D:lockscope><D:locktype><D:write/></D:locktype></D:lockentry>`,
  )
  .join('');
const WINDOWS = 'urn:schemas-microsoft-com:';
const LANSTORE = 'urn:lanstore:';

interface PropertyInputs {
  listed: Listed;
  locks: Lock[];
  quota: UserQuota | undefined;
  checksums: string | undefined;
}

/**
 * The properties that the gateway computes, as XML. Each function returns undefined where its property does not apply.
 */
const LIVE_PROPERTIES: Record<string, (inputs: PropertyInputs) => string | undefined> = {
  resourcetype: ({ listed }) => (listed.entry.holds ? '<D:collection/>' : ''),
  getcontentlength: ({ listed: { entry } }) => (entry.holds ? undefined : String(entry.size)),
  getcontenttype: ({ listed: { entry } }) => (entry.holds ? undefined : typeOf(entry.name)),
  getlastmodified: ({ listed }) => httpDate(listed.entry.mtimeMs),
  // The UUID of an entry in the cluster begins with the time of its creation.
  creationdate: ({ listed: { entry } }) =>
    new Date(httpDate(entry.outside ? entry.mtimeMs : entry.id.readUIntBE(0, 6)))
      .toISOString()
      .replace('.000', ''),
  getetag: ({ listed }) => etagOf(listed.entry),
  supportedlock: () => SUPPORTED_LOCKS,
  lockdiscovery: ({ listed, locks }) =>
    describeLocks(locks.filter((lock) => covers(lock, listed.path))),
  'quota-available-bytes': ({ listed, quota }) =>
    listed.entry.holds && quota ? String(quota.freeBytes) : undefined,
  'quota-used-bytes': ({ listed, quota }) =>
    listed.entry.holds && quota ? String(quota.usedBytes) : undefined,
};

function keyOf({ space, name }: Pick<XmlElement, 'space' | 'name'>): string {
  return `{${space}}${name}`;
}

/** Whether this is one of the checksum properties, which only the gateway may set. */
function isChecksums(key: string): boolean {
  return key === CHECKSUMS || key === STORED_CHECKSUMS;
}

/** The modification time that a property sets. rclone gives seconds, and other clients a date. */
function timeOf(element: XmlElement): number {
  const text = textOf(element);
  if (element.name !== 'lastmodified') return Date.parse(text);
  return /^\d{1,12}$/.test(text) ? 1000 * Number(text) : NaN;
}

function emptyElement({ space, name }: XmlElement): string {
  return formatXml({ space, name, attributes: [], content: [] });
}

function propstatOf(status: number, elements: string[]): string {
  return elements.length === 0
    ? ''
    : `<D:propstat><D:prop>${elements.join('')}</D:prop><D:status>HTTP/1.1 ${status} ${STATUS_CODES[status] ?? ''}</D:status></D:propstat>`;
}

/** All properties of an entry as whole XML elements, by `{namespace}name`. */
function propertiesOf(inputs: PropertyInputs, stored: Property[]): Map<string, string> {
  const { name, outside } = inputs.listed.entry;
  const live = Object.entries(LIVE_PROPERTIES).flatMap(([one, valueOf]) => {
    const value = valueOf(inputs);
    return value === undefined
      ? []
      : [[`{${DAV}}${one}`, `<D:${one}>${value}</D:${one}>`] as const];
  });
  const all = new Map([
    [`{${DAV}}displayname`, `<D:displayname>${escapeMarkup(name)}</D:displayname>`],
    ...stored
      .filter((one) => !isChecksums(one.name))
      .map((one) => [one.name, sanitizeXml(one.value)] as const),
    ...live,
  ]);
  if (inputs.checksums !== undefined)
    all.set(
      CHECKSUMS,
      `<checksums xmlns="${OWNCLOUD}"><checksum>${inputs.checksums}</checksum></checksums>`,
    );
  return outside
    ? all.set(`{${LANSTORE}}outside`, `<outside xmlns="${LANSTORE}">${outside}</outside>`)
    : all;
}

interface PropertyPage {
  page: Listed[];
  stored: Map<Entry, Property[]>;
}

/** Yields `first` and the wanted ones of `others` a page at a time, each page with its stored properties. */
export async function* propertyPages(
  { bearer, signal }: DavRequest,
  first: Listed,
  others: AsyncIterable<Listed> | Listed[],
  isWanted: (entry: Entry) => boolean | undefined,
): AsyncGenerator<PropertyPage> {
  const load = async (page: Listed[]): Promise<PropertyPage> => {
    const entries = page.map(({ entry }) => entry);
    return { page, stored: await bearer.properties(entries, signal) };
  };
  const pending = [first];
  for await (const listed of others)
    if (isWanted(listed.entry) && pending.push(listed) === PAGE_PROPERTY_ENTRIES)
      yield load(pending.splice(0));
  yield load(pending);
}

export async function propfind(request: DavRequest): Promise<void> {
  const { exchange, bearer, path, signal } = request;
  const body = await exchange.xml('propfind');
  const asked = childrenOf(body, 'prop')[0];
  const depth = depthOf(request, '0', '1', 'infinity');
  const named = childrenOf(asked ?? childrenOf(body, 'include')[0]);
  const onlyNames = childrenOf(body, 'propname').length > 0;
  if (
    named.length > MAX_NAMED_PROPERTIES ||
    (body && !asked && !onlyNames && childrenOf(body, 'allprop').length === 0)
  )
    throw new HttpError(
      400,
      `A propfind asks for allprop, propname, or up to ${MAX_NAMED_PROPERTIES} properties.`,
    );
  const top = await findOrFail(request);
  if (depth === 'infinity' && top.entry.holds)
    throw new HttpError(403, 'Ask with a depth of 0 or 1.', {
      condition: '<D:propfind-finite-depth/>',
    });
  const wants = (start: string): boolean =>
    named.some((one) => one.space === DAV && one.name.startsWith(start));
  const [locks, quota] = await Promise.all([
    !asked || wants('lockdiscovery') ? locksAt(request, path, depth === '1') : [],
    wants('quota-') ? userQuotaOf(bearer.session, signal) : undefined,
  ]);

  const wantsChecksums = named.some((one) => keyOf(one) === CHECKSUMS);
  exchange.account.reserve(wantsChecksums ? TRANSFER_BYTES : 0);

  const describe = (listed: Listed, stored: Property[] = [], checksums?: string): string => {
    const all = propertiesOf({ listed, locks, quota, checksums }, stored);
    const found = asked ? named.flatMap((one) => all.get(keyOf(one)) ?? []) : [...all.values()];
    const shown = onlyNames
      ? found
          .filter(Boolean)
          .map((xml) =>
            emptyElement(present(childrenOf(parseXml(`<all xmlns:D="DAV:">${xml}</all>`))[0])),
          )
      : found;
    const lacking = named.filter((one) => !all.has(keyOf(one))).map(emptyElement);
    return `<D:response>${hrefOf(listed.path, listed.entry.holds !== undefined)}${propstatOf(200, shown.length + lacking.length > 0 ? shown : [''])}${propstatOf(404, lacking)}</D:response>\n`;
  };
  const below = depth === '1' && top.entry.holds ? entriesIn(exchange, bearer.remote, top) : [];
  const pages = propertyPages(request, top, below, ({ type }) => type !== 'symlink');
  for await (const { page, stored } of pages) {
    const storedBytes = [...stored.values()]
      .flat()
      .reduce((sum, { name, value }) => sum + ITEM_BYTES + 2 * (name.length + value.length), 0);
    exchange.account.reserve(storedBytes);
    if (!exchange.response.headersSent)
      exchange.response
        .writeHead(207, { 'content-type': XML_TYPE, 'cache-control': 'no-store' })
        .write(`${XML_HEAD}<D:multistatus xmlns:D="DAV:">\n`);
    const stopKeepingAlive = every(systemClock, KEEP_ALIVE_MS, () => exchange.response.write('\n'));
    const checksums = await checksumsOf(request, wantsChecksums ? page : [], stored).finally(
      stopKeepingAlive,
    );
    let text = '';
    for (const one of page) {
      text += describe(one, stored.get(one.entry), checksums.get(one.entry));
      if (text.length < WRITE_CHARACTERS && one !== page.at(-1)) continue;
      await exchange.write(text);
      text = '';
    }
    exchange.account.release(storedBytes);
  }
  exchange.response.end('</D:multistatus>\n');
}

/** Applies all of the request's changes, or none. */
export async function proppatch(request: DavRequest): Promise<void> {
  const { exchange, bearer, path, signal } = request;
  const steps = childrenOf(await exchange.xml('propertyupdate')).filter(
    ({ space, name }) => space === DAV && (name === 'set' || name === 'remove'),
  );
  const changes = steps.flatMap((step) =>
    childrenOf(step, 'prop')
      .flatMap((all) => childrenOf(all))
      .map((element) => ({ element, isSet: step.name === 'set' })),
  );
  if (changes.length === 0 || changes.length > 4 * MAX_PROPERTIES)
    throw new HttpError(400, `A propertyupdate changes 1 to ${4 * MAX_PROPERTIES} properties.`);
  const { entry } = await findOrFail(request);
  checkConditions(exchange, entry);
  await checkUnlocked(request, path, 'content');

  const isTime = (element: XmlElement): boolean =>
    [
      `{${WINDOWS}}Win32LastModifiedTime`,
      `{${DAV}}getlastmodified`,
      `{${DAV}}lastmodified`,
    ].includes(keyOf(element));
  const mtimeMs = changes
    .flatMap(({ element, isSet }) => (isSet && isTime(element) ? timeOf(element) || [] : []))
    .at(-1);
  const isLive = ({ space, name }: XmlElement): boolean =>
    space === DAV && (Object.hasOwn(LIVE_PROPERTIES, name) || name === 'lastmodified');
  // Some properties are accepted and not stored: Explorer gives up on a copy whose times it cannot set, and rclone
  // sends the checksums again when it sets a time.
  const kept = changes.filter(
    ({ element }) =>
      !isLive(element) &&
      !isChecksums(keyOf(element)) &&
      !(entry.outside && element.space === WINDOWS),
  );
  const properties = kept.map(({ element, isSet }) => ({
    name: keyOf(element),
    value: isSet ? formatXml(element) : undefined,
  }));
  const refused = changes.filter(
    ({ element }) => isLive(element) && !(isTime(element) && mtimeMs !== undefined),
  );
  const isTooLong = properties.some(
    ({ name, value = '' }) =>
      Buffer.byteLength(name) > 2 * KIB || Buffer.byteLength(value) > MAX_PROPERTY_BYTES,
  );
  const store = (): Promise<number> =>
    bearer.remote
      .change({ kind: 'describe', path, mtimeMs, properties }, signal)
      .then(() => 200, fallBackTo(507, 'limit-exceeded'));
  const status = refused.length > 0 ? 424 : isTooLong ? 507 : await store();
  const namesOf = (some: typeof changes): string[] => [
    ...new Set(some.map(({ element }) => emptyElement(element))),
  ];
  const parts =
    propstatOf(403, namesOf(refused)) +
    propstatOf(status, namesOf(changes.filter((one) => !refused.includes(one))));
  exchange.answerXml(
    207,
    `<D:multistatus xmlns:D="DAV:"><D:response>${hrefOf(path, entry.holds !== undefined)}${parts}</D:response></D:multistatus>`,
  );
}
