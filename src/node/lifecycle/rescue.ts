import { enrol, type Login, type LoginOptions } from '../../client/cluster/login.js';
import { locatorOfNode } from '../../client/cluster/open-session.js';
import { rescues } from '../../security/credentials.js';
import { identityFrom } from '../../security/keys.js';
import { certificateOf, DataFolder } from '../disk/data-folder.js';

/** Logs in as `admin`, with a member's key as proof. The cluster must have a leader, but this member need not run. */
export async function rescueAdmin(data: string, options: LoginOptions): Promise<Login> {
  const folder = new DataFolder(data);
  const keys = await folder.readEnrolledKeys('Give the data folder of a member.');
  const { cluster, network, contacts } = await locatorOfNode(folder.path, keys.cluster, options);
  return enrol(
    { cluster, addresses: contacts.flatMap(({ addresses }) => addresses.slice(0, 1)) },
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
