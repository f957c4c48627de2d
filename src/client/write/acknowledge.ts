/**
 * The top of the write path, and the point at which a write is acknowledged: when `uploadDurably` resolves. The
 * leader's side is src/node/writes/acknowledgement.ts.
 *
 * Every upload into the cluster runs through it, be it a `put`, a copy, an append, a folder sync or the replay of a
 * journal. Progress and outcomes that are reported earlier promise nothing. Once it has resolved, all that was not
 * refused survives a power cut of the whole cluster, and as many further machine failures as its margin, if the cluster
 * has more members than that. A lone `mkdir`, `mv` or `rm` needs no upload: it is one `publish` call, which the leader
 * answers by the same rule as the commits here.
 */
import { abortable } from '../../base/abort.js';
import type { LanStoreError } from '../../base/errors.js';
import type { Session } from '../cluster/session.js';
import type { OutcomeListener } from './publisher.js';
import { restoreRedundancy } from './restore-redundancy.js';
import { Upload, type UploadOptions } from './upload.js';

/** Runs one upload, to which `fill` adds operations and their data. Without `onOutcome`, a refusal is thrown. */
export async function uploadDurably(
  session: Session,
  options: Partial<UploadOptions>,
  fill: (upload: Upload) => Promise<void>,
): Promise<void> {
  let refusal: LanStoreError | undefined;
  const keepRefusal: OutcomeListener = (_, outcome) => (refusal ??= outcome.refusal);
  const upload = new Upload(session, { onOutcome: keepRefusal, ...options });
  try {
    // A silent source, such as an idle pipe, must not hide a failure of the upload.
    await abortable(fill(upload), upload.signal);
    // Every pack is synced on k+m machines. Enough for its margin must still answer before a name depends on it.
    await upload.packer.storeAll();
    await restoreRedundancy(upload);
    // The leader answers each commit of files once m+1 members have synced its entry and know that it was chosen.
    await upload.publisher.commit('all');
    // The commit may have waited for the successor of a leader that held shards, so the holders are checked again.
    await restoreRedundancy(upload);
    // This ends the transaction. A journal's batch is committed only now, by the same rule.
    await upload.publisher.finish();
  } catch (error) {
    await upload.abandon(error);
    throw error;
  } finally {
    upload.close();
  }
  if (refusal) throw refusal;
}
