import { fileURLToPath } from 'node:url';

/**
 * The path of a file in the installed package. This module must stay two folders below the root, as the bundles in
 * dist/ are.
 */
export function packagePath(path: string): string {
  return fileURLToPath(new URL(`../../${path}`, import.meta.url));
}
