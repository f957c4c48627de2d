import { fileURLToPath } from 'node:url';

/** A file of the installed package. This module lies as deep as the bundle does. */
export function packagePath(path: string): string {
  return fileURLToPath(new URL(`../../${path}`, import.meta.url));
}
