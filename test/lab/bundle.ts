import { readFile } from 'node:fs/promises';
import { join } from 'node:path';
import { fileURLToPath, pathToFileURL } from 'node:url';
import { build, type Plugin } from 'esbuild';

export const ROOT = fileURLToPath(new URL('../..', import.meta.url));

export interface Bundle {
  script: string;
  /** The source files in it, from the root. */
  sources: string[];
}

/** Each module goes on finding files from where its source lies. */
const keepOwnUrl: Plugin = {
  name: 'own URL',
  setup: (bundler) =>
    bundler.onLoad({ filter: /\.ts$/ }, async ({ path }) => ({
      loader: 'ts',
      contents: (await readFile(path, 'utf8')).replace(/\bimport\.meta\.url\b/g, () =>
        JSON.stringify(pathToFileURL(path)),
      ),
    })),
};

/** Makes plain scripts of files below test/. They start a second sooner than with tsx, and run faster. */
export async function bundle(files: string[]): Promise<Map<string, Bundle>> {
  const { metafile } = await build({
    absWorkingDir: ROOT,
    entryPoints: files,
    outbase: 'test',
    outdir: '.tap/bundles',
    bundle: true,
    format: 'esm',
    platform: 'node',
    target: 'node20',
    packages: 'external',
    sourcemap: true,
    sourcesContent: false,
    metafile: true,
    plugins: [keepOwnUrl],
  });
  const bundles = new Map<string, Bundle>();
  for (const [path, { entryPoint, inputs }] of Object.entries(metafile.outputs))
    if (entryPoint)
      bundles.set(entryPoint, { script: join(ROOT, path), sources: Object.keys(inputs) });
  return bundles;
}
