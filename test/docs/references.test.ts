/** Docs and comments point only to files and headings that exist. */
import { existsSync, readFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import t from 'tap';
import { filesBelow } from '../lab/files.js';

const SOURCES = ['src', 'test', 'bench', 'native-bench', 'scripts'].flatMap((f) => filesBelow(f));
const PAGES = ['README.md', 'CONTRIBUTING.md', ...filesBelow('docs').filter(isPage)];

function isPage(path: string) {
  return path.endsWith('.md');
}

const read = (path: string) => readFileSync(path, 'utf8');
const matches = (text: string, pattern: RegExp) => [...text.matchAll(pattern)].map((m) => m[1]);
const withoutCode = (page: string) => read(page).replace(/^```[^]*?^```/gm, '');
const commentsOf = (file: string) =>
  matches(read(file), /^\s*((?:\/\/|\/\*\*|\* ).*)/gm).join('\n');

/** As GitHub makes them from the headings. */
function anchorsOf(page: string) {
  return matches(withoutCode(page), /^#+ (.*)/gm).map((heading) =>
    heading
      .toLowerCase()
      .replace(/[^\w -]/g, '')
      .replaceAll(' ', '-'),
  );
}

function leadsSomewhere(page: string, link: string) {
  const [path, anchor] = link.split('#');
  const target = path ? join(dirname(page), path) : page;
  return existsSync(target) && (!anchor || anchorsOf(target).includes(anchor));
}

/** A source file may be named by the end of its path. A folder is named from the root. */
function missingPaths(where: string, text: string) {
  const files = matches(text, /(?<![\w./*-])([\w-][\w./-]*\.tsx?)\b/g).filter(
    (name) => !name.endsWith('.d.ts') && !SOURCES.some((path) => `/${path}`.endsWith(`/${name}`)),
  );
  const others = matches(text, /(?<![\w./-])((?:src|test|docs)\/[\w./-]*\w)/g).filter(
    (path) => !existsSync(path),
  );
  return [...new Set([...files, ...others])].map((path) => `${where}: ${path}`);
}

t.test('links lead to a page and a heading', async (t) => {
  const links = PAGES.flatMap((page) =>
    matches(withoutCode(page), /]\((?!https?:)([^)]+)\)/g).map((link) => ({ page, link })),
  );
  t.ok(links.length > 100, `${links.length} links`);
  t.same(
    links.filter(({ page, link }) => !leadsSomewhere(page, link)),
    [],
  );
});

t.test('the README lists every page', async (t) => {
  const listed = matches(read('README.md'), /]\(([^)#]+)/g);
  t.same(
    PAGES.filter((page) => !listed.includes(page)),
    ['README.md'],
  );
});

t.test('the files that docs and comments name exist', async (t) => {
  const code = SOURCES.filter((path) => /\.(tsx?|js)$/.test(path));
  t.same(
    [
      ...PAGES.flatMap((page) => missingPaths(page, read(page))),
      ...code.flatMap((file) => missingPaths(file, commentsOf(file))),
    ],
    [],
  );
});
