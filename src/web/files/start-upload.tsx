import { messageOf } from '../../base/errors.js';
import { nameKey } from '../../base/paths.js';
import { listed } from '../../base/text.js';
import { callApi } from '../api.js';
import { openDialog } from '../ui/dialog.js';
import { toast } from '../ui/toasts.js';
import type { Picked } from './picked.js';
import { upload } from './uploads.js';

/** The most names that are checked for clashes, since they must fit into one request. */
const MAX_CHECKED = 3000;

/** Queues uploads, and asks before replacing anything. If a name is taken only after this check, its upload fails. */
export async function startUpload(
  folder: string,
  pick: () => Picked[] | Promise<Picked[]>,
): Promise<void> {
  try {
    const picked = await pick();
    if (picked.length === 0) return;
    const { result } = await callApi('list', {
      path: folder,
      names: picked.flatMap(({ path }) => (path.includes('/') ? [] : path)).slice(0, MAX_CHECKED),
    });
    const taken = new Set(result.items.map(({ name }) => nameKey(name)));
    const clashes = ({ path }: Picked): boolean => taken.has(nameKey(path.split('/', 1).join('')));
    if (taken.size === 0) {
      upload(folder, picked, clashes);
      return;
    }
    const others = picked.filter((one) => !clashes(one));
    openDialog('Replace what is there?', (close) => {
      const go = (all: Picked[]) => (): void => {
        close();
        upload(folder, all, clashes);
      };
      return (
        <>
          <p>
            This folder has {listed([...taken], 5)} already.{' '}
            {result.items.some(({ outside }) => outside)
              ? 'That lies outside the cluster, so what is replaced is gone for good.'
              : 'What is replaced stays as an earlier version, for as long as the cluster keeps those. Files in an exposed or attached folder have no versions.'}
          </p>
          <div class="tools">
            <button onClick={close}>Cancel</button>
            {others.length > 0 && <button onClick={go(others)}>Upload only the rest</button>}
            <button class="primary" onClick={go(picked)}>
              Replace
            </button>
          </div>
        </>
      );
    });
  } catch (error) {
    toast('danger', messageOf(error));
  }
}
