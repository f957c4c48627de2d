// npm runs this after an install in a checkout, before it packs, and twice in its clone of a git URL.
import { execSync } from 'node:child_process';
import { cpSync, existsSync, lstatSync, mkdirSync, realpathSync, unlinkSync } from 'node:fs';
import { join } from 'node:path';

const { env } = process;
const installIn = (cwd, flag) =>
  execSync(`npm ci --ignore-scripts --global=false --location=project ${flag}`, {
    cwd,
    stdio: 'inherit',
  });

/**
 * To prepare a git URL for `--global`, npm installs its clone globally by mistake. That leaves a link
 * to the clone in place of the folder that it was filling with the dependencies, so this makes the folder again.
 */
function mendGlobalFolder() {
  const folder = join(execSync('npm root --global', { encoding: 'utf8' }).trim(), 'lanstore');
  const isLink = lstatSync(folder, { throwIfNoEntry: false })?.isSymbolicLink();
  if (!isLink || !existsSync(folder) || realpathSync(folder) !== process.cwd()) return;
  unlinkSync(folder);
  mkdirSync(folder);
  for (const file of ['package.json', 'package-lock.json']) cpSync(file, join(folder, file));
  installIn(folder, '--omit=dev');
  unlinkSync(join(folder, 'package-lock.json'));
}

// npm 10 runs this for `npm pack` even with --ignore-scripts. The second is the first run in a clone.
if (env.npm_config_ignore_scripts === 'true' || env._PACOTE_NO_PREPARE_) process.exit();

if (!existsSync('node_modules/typescript')) installIn('.', '--include=dev');
await import('./build.js');
if (/_cacache.tmp.git-clone/.test(process.cwd())) mendGlobalFolder();
