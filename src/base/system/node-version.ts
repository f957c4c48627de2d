/** The check of the Node.js version. It runs before all else, and so uses nothing that an old Node.js lacks. */
import { LanStoreError } from '../errors.js';
import { packagePath } from '../package-path.js';

const MIN_NODE_JS = 20;

export function checkNodeVersion(): void {
  const { node } = process.versions;
  if (parseInt(node) < MIN_NODE_JS)
    throw new LanStoreError(
      'incompatible',
      `LanStore needs Node.js ${MIN_NODE_JS} or later, and ${process.execPath} is ${node}. Install a newer one from nodejs.org, and then LanStore again. See ${packagePath('docs/install.md')}.`,
    );
}
