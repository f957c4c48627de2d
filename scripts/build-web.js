// Bundles src/web into one script and one style sheet, which the gateway puts into its pages.
import { buildSync } from 'esbuild';
import { readFileSync, writeFileSync } from 'node:fs';

const { metafile } = buildSync({
  entryPoints: ['src/web/main.tsx', 'src/web/styles/app.css'].map((file) => ({
    in: file,
    out: 'app',
  })),
  outdir: 'dist/web',
  bundle: true,
  minify: true,
  format: 'esm',
  target: ['chrome123', 'firefox120', 'safari17.5'],
  legalComments: 'none',
  metafile: true,
});

const bundled = new Set(
  Object.keys(metafile.inputs).flatMap((path) => /^.*node_modules\/[^/]+/.exec(path) ?? []),
);
writeFileSync(
  'dist/web/LICENSES.txt',
  [...bundled]
    .map((folder) => `${folder.split('/').at(-1)}\n\n${readFileSync(`${folder}/LICENSE`, 'utf8')}`)
    .join('\n\n'),
);
