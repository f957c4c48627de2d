import { LanStoreError, present } from '../../base/errors.js';
import { formatSize } from '../../base/values/units.js';
import { checkSetting } from '../../base/values/setting-values.js';
import type { Handlers } from '../../protocol/invoke.js';
import { readerFor } from '../access/rights-check.js';
import { notLeader } from '../log/consensus.js';
import type { Context } from '../context.js';
import type { RepairScheduler } from '../repair/repair-scheduler.js';
import { CatalogGc } from '../repair/catalog-gc.js';
import { LeaderDuties } from '../membership/leader-duties.js';
import { readyToLead, readyToRead, submit } from '../writes/acknowledgement.js';
import { previewCode, previewStanding, capacityForFiles } from '../monitoring/preview.js';
import {
  checkEnoughRemain,
  checkRemovable,
  isMissed,
  nodeNamed,
} from '../membership/retirement.js';
import { clusterStatus } from '../monitoring/status.js';
import { catalogWarning } from '../monitoring/warnings.js';

/** The cluster's state and settings. */
export function adminCalls(
  context: Context,
  repairScheduler: RepairScheduler,
  duties: LeaderDuties,
  catalogGc: CatalogGc,
): Handlers<
  | 'status'
  | 'preview'
  | 'getSettings'
  | 'setSetting'
  | 'setStanding'
  | 'requestScrub'
  | 'requestCollection'
> {
  return {
    async status({ stale }, peer) {
      if (!stale && !context.consensus.isLeading) throw notLeader();
      await context.presence.refresh();
      await readyToRead(context, stale);
      const healthScan = await repairScheduler.healthScan();
      // Whoever may not look up names now is still told which machines to switch on.
      const reader = await readerFor(context, peer, true).catch(() => undefined);
      return {
        status: clusterStatus(
          context,
          !stale,
          healthScan,
          repairScheduler.bytesPerSecond,
          reader?.view,
        ),
      };
    },

    async getSettings({ stale }) {
      await readyToRead(context, stale);
      return { settings: context.catalog.settings.all() };
    },

    async preview({ change }) {
      await readyToLead(context);
      await context.presence.refresh();
      if (change.kind === 'code') {
        const code = checkSetting('code', change.code);
        context.catalog.settings.checkAgainstOthers('code', code);
        checkCodeFits(context, code);
        return { preview: previewCode(context, code) };
      }
      const node = nodeNamed(context, change.name, change.standing);
      if (change.standing !== 'active') checkEnoughRemain(context, node, change.standing);
      const mayLoseData = change.standing === 'removed' && (await isMissed(context, node.id));
      return { preview: previewStanding(context, node, change.standing, mayLoseData) };
    },

    async setSetting({ request, key, value: typed }, peer) {
      const value = checkSetting(key, typed);
      await context.consensus.confirmCaughtUp();
      context.catalog.settings.checkAgainstOthers(key, value);
      if (key === 'code') checkCodeFits(context, value);
      const formerM = context.catalog.codePolicy().m;
      if (key === 'code') await readyToLead(context);
      const warnings = key === 'code' ? previewCode(context, value).warnings : [];
      await submit(context, { kind: 'setSetting', key, value }, 'setting', { peer, request });
      context.logger.info({ key, value }, 'A setting has changed');
      return { formerM, m: context.catalog.codePolicy().m, warnings };
    },

    async setStanding({ request, name, standing, force }, peer) {
      await readyToLead(context);
      const node = nodeNamed(context, name, standing);
      if (standing !== 'active') checkEnoughRemain(context, node, standing);
      if (standing === 'removed' && node.standing !== 'removed')
        await checkRemovable(context, node, force);
      const { formerM, warnings } = previewStanding(context, node, standing);
      const { warning } = await submit(
        context,
        { kind: 'setStanding', node: node.id, standing },
        'setting',
        {
          peer,
          request,
        },
      );
      context.logger.info({ node: name, standing }, "A node's standing has changed");
      await duties.renewSeed();
      const scarcity = standing === 'active' ? undefined : catalogWarning(context);
      return {
        // A client of release 0.1 reads only `warning`, and words a change of m by itself.
        warning: [warning, scarcity].filter(Boolean).join(' ') || undefined,
        warnings: warning === undefined ? warnings : [warning, ...warnings],
        formerM,
        m: context.catalog.codePolicy().m,
      };
    },

    async requestCollection({ request }, peer) {
      const { id } = await submit(context, { kind: 'requestCollection' }, 'step', {
        peer,
        request,
      });
      catalogGc.wake();
      return { number: present(id) };
    },

    async requestScrub({ request }, peer) {
      const { id } = await submit(context, { kind: 'requestScrub' }, 'step', { peer, request });
      return { number: present(id) };
    },
  };
}

/** Stored data is coded again, which would fill the disks and stop all writes. */
function checkCodeFits(context: Context, code: string): void {
  const { nodes, packs, settings } = context.catalog;
  const active = nodes.active();
  const fitBytesWith = (setting?: string): number =>
    capacityForFiles(context, active, settings.codePolicy(active.length, setting));
  const fitBytes = fitBytesWith(code);
  const dataBytes = packs.dataBytes();
  // With no room at all it is waiting for more active, and nothing is coded again.
  if (fitBytes === 0 || fitBytes >= Math.min(dataBytes, fitBytesWith())) return;
  throw new LanStoreError(
    'no-space',
    `Coded as ${code}, the nodes hold ${formatSize(fitBytes)} of data, and ${formatSize(dataBytes)} are stored. Add nodes or free space first.`,
  );
}
