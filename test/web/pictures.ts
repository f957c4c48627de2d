/**
 * Makes the pictures of docs/dashboard.md, from twelve nodes on loopback that have a made-up week on record. Run it
 * after a build, with `npx tsx test/web/pictures.ts`.
 */
import { join } from 'node:path';
import { KIB, MIB } from '../../src/base/limits.js';
import { MINUTE_MS } from '../../src/base/values/units.js';
import { connect } from '../../src/index.js';
import { startBrowser, userOf } from '../lab/browser.js';
import { Cluster } from '../lab/cluster.js';
import { startWeb } from '../lab/gateway.js';
import { recordWeek } from '../lab/recorded-week.js';
import { SeededRandom } from '../sim/random.js';

const DOCS = join(import.meta.dirname, '../../docs');
const ROOMS = ['Room 101', 'Room 102', 'Room 204'];
/** One machine of each room stays on. */
const STAYING = [1, 5, 9];
const FOLDERS = [
  { path: '/courses', fileCount: 60, fileBytes: 700 * KIB },
  { path: '/video', fileCount: 12, fileBytes: 16 * MIB },
  { path: '/scratch', fileCount: 28, fileBytes: MIB },
];

const endings: (() => unknown)[] = [];
const owner = { teardown: (end: () => unknown) => endings.unshift(end) };
const random = new SeededRandom(1);

function machinesOn(all: number[], day: number, hour: number): number[] {
  const isOpen = day < 5 ? hour >= 8 && hour < 18 : day === 5 && hour >= 9 && hour < 13;
  return isOpen ? all : STAYING;
}

async function startLab(): Promise<Cluster> {
  const cluster = await Cluster.start({ nodes: 12, serveFlags: ['--capacity', '1G'] }, owner);
  await cluster.ok('config', 'set', 'timezone', 'UTC');
  await recordWeek(cluster, (day, hour) => machinesOn(cluster.numbers, day, hour));
  for (const number of cluster.numbers) {
    const flags = STAYING.includes(number) ? ['--always-on'] : [];
    cluster.serve(number, '--zone', ROOMS[Math.floor((number - 1) / 4)], ...flags);
  }
  await cluster.untilUp();
  await cluster.untilStatus(
    'the marks are known',
    ({ nodes }) => nodes.filter(({ alwaysOn }) => alwaysOn).length === STAYING.length,
  );
  const store = await connect({ home: cluster.home, interface: 'lo', cache: false });
  owner.teardown(() => store.close());
  for (const { path } of FOLDERS) await store.mkdir(path);
  await store.setPolicy('/courses', { available: 'always' });
  await store.setPolicy('/scratch', { available: 'best-effort' });
  for (const { path, fileCount, fileBytes } of FOLDERS)
    for (let number = 1; number <= fileCount; number++)
      await store.writeFile(`${path}/part-${number}`, random.bytes(fileBytes));
  await cluster.untilStatus(
    'all is in its place',
    ({ verdict, warnings, repair }) =>
      verdict.level === 'safe' && warnings.length + repair.packsLeft === 0,
  );
  return cluster;
}

try {
  const cluster = await startLab();
  const { open } = await startBrowser(owner);
  const page = await open((await startWeb(cluster)).link, {
    viewport: { width: 1400, height: 1050 },
  });
  const { go, sees } = userOf(page);
  // The charts get some more samples, and the load of the uploads passes.
  await page.waitForTimeout(MINUTE_MS);
  await page.screenshot({ path: join(DOCS, 'overview.png') });
  await go('Availability');
  await sees('an open hour');
  await sees('best-effort');
  await page.screenshot({ path: join(DOCS, 'dashboard.png') });
} finally {
  for (const end of endings) await end();
}
