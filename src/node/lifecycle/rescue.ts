import { LanStoreError } from '../../base/errors.js';
import { HintsFile } from '../../client/cluster/hints.js';
import { enrol, type Login, type LoginOptions } from '../../client/cluster/login.js';
import { rescues } from '../../security/credentials.js';
import { identityFrom } from '../../security/keys.js';
import { certificateOf, DataFolder } from '../disk/data-folder.js';

/** Logs in as `admin` on the word of a member's key. The cluster must have a leader; this member need not run. */
export async function rescueAdmin(data: string, options: LoginOptions): Promise<Login> {
  const folder = new DataFolder(data);
  const keys = await folder.readKeys();
  if (!keys?.certificate)
    throw new LanStoreError(
      'not-found',
      `${folder.path} holds no node. Give the data folder of a member.`,
    );
  const hints = await new HintsFile(folder.path).read();
  const network = {
    interface: options.interface ?? hints.interface,
    ipv6: options.ipv6 ?? hints.ipv6,
  };
  const doorway = {
    cluster: keys.cluster,
    addresses: hints.contacts.flatMap(({ addresses }) => addresses.slice(0, 1)),
  };
  return enrol(
    doorway,
    { ...options, ...network, nodeFolder: folder.path },
    ({ link, key }, name) => {
      const proof = rescues.issue(
        { node: certificateOf(keys).id, device: key },
        identityFrom(keys.seed).signing,
      );
      return link.change('rescueAdmin', { proof, name }, options.signal);
    },
  );
}
