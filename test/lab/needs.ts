import { spawnSync } from 'node:child_process';

const succeeds = (command: string, ...args: string[]) => spawnSync(command, args).status === 0;

/** What is missing of these programs and, with `root`, of the right to make namespaces and mounts. */
export function missing(...needs: string[]): string | undefined {
  const lacking = needs.filter((need) =>
    need === 'root'
      ? !succeeds('unshare', '--net', '--mount', 'true')
      : !succeeds('sh', '-c', 'command -v "$0"', need),
  );
  return lacking.length > 0 ? `needs ${lacking.join(', ')}` : undefined;
}

/** Options for a test that skips where something is missing, except in CI. */
export function needs(...wanted: string[]): { skip?: string } {
  const skip = missing(...wanted);
  if (skip && process.env.CI) throw new Error(`This test ${skip}, and may not skip in CI.`);
  return skip ? { skip } : {};
}

export const NAMESPACES = ['root', 'ip', 'tc', 'nft'];
