/** The handlers for the cluster's status, settings and maintenance, which src/client/admin calls. */
import { LanStoreError, present } from '../../base/errors.js';
import { checkSetting } from '../../base/values/setting-values.js';
import { formatSize } from '../../base/values/units.js';
import type { NodeRecord } from '../../catalog/cluster/nodes.js';
import type { Peer } from '../../mcast/channel/channel.js';
import type { adminCalls as declared } from '../../protocol/calls/admin-calls.js';
import type { Handlers } from '../../protocol/invoke.js';
import type { Standing } from '../../protocol/records.js';
import type { Preview } from '../../protocol/status.js';
import { readerFor, type ReaderParts } from '../access/rights-check.js';
import type { Assigner } from '../availability/assigner.js';
import type { AvailabilityReporter } from '../availability/report.js';
import { type ClusterView, readyToRead } from '../log/cluster-view.js';
import { notLeader } from '../log/consensus.js';
import type { LeaderDuties } from '../membership/leader-duties.js';
import {
  checkEnoughRemain,
  checkRemovable,
  neededForReads,
  selectNodes,
} from '../membership/retirement.js';
import {
  capacityForFiles,
  MAX_INVITE_WARNINGS,
  previewCode,
  previewStanding,
} from '../monitoring/preview.js';
import { clusterStatus } from '../monitoring/status.js';
import { StopCheck } from '../monitoring/stop-check.js';
import { catalogWarning } from '../monitoring/warnings.js';
import type { PeerParts } from '../peers/links.js';
import { defaultLayout } from '../placement/cluster-layout.js';
import type { CatalogGc } from '../repair/catalog-gc.js';
import type { RepairScheduler } from '../repair/repair-scheduler.js';
import { readyToLead, submit, type WriteParts } from '../writes/acknowledgement.js';

interface AdminCallParts extends ReaderParts, WriteParts, PeerParts {
  repairScheduler: RepairScheduler;
  duties: LeaderDuties;
  catalogGc: CatalogGc;
  assigner: Assigner;
  availability: AvailabilityReporter;
}

export function adminCalls(parts: AdminCallParts): Handlers<keyof typeof declared> {
  const { catalog, consensus, presence, logger, repairScheduler, catalogGc } = parts;
  const stopCheck = new StopCheck(parts);
  return {
    async status({ stale }, peer) {
      if (!stale && !consensus.isLeading) throw notLeader();
      await presence.refresh();
      await readyToRead(parts, stale);
      await parts.assigner.catchUp();
      const healthScan = await repairScheduler.healthScan();
      // A caller who may not look up names now gets no files at risk, but is still told which machines to switch on.
      const reader = await readerFor(parts, peer, true).catch(() => undefined);
      const { bytesPerSecond } = repairScheduler;
      return {
        status: await clusterStatus(parts, !stale, healthScan, bytesPerSecond, reader?.view),
      };
    },

    async getSettings({ stale }) {
      await readyToRead(parts, stale);
      return { settings: catalog.settings.all() };
    },

    async preview({ change }) {
      await readyToLead(parts);
      await presence.refresh();
      if (change.kind === 'code') {
        const code = checkSetting('code', change.code);
        catalog.settings.checkAgainstOthers('code', code);
        checkCodeFits(parts, code);
        return { preview: previewCode(parts, code) };
      }
      const nodes = selectNodes(parts, { names: [change.name] }, change.standing);
      return { preview: await previewRetirement(parts, nodes, change.standing) };
    },

    async previewStandings({ selection, standing }) {
      await readyToLead(parts);
      await presence.refresh();
      const nodes = selectNodes(parts, selection, standing);
      const names = nodes.map(({ name }) => name);
      return { names, preview: await previewRetirement(parts, nodes, standing) };
    },

    async canStop({ selection }, caller) {
      await readyToLead(parts);
      await presence.refresh();
      const { view } = await readerFor(parts, caller, false);
      return { report: await stopCheck.run(selectNodes(parts, selection), view, caller.signal) };
    },

    async setSetting({ request, key, value: typed }, peer) {
      const value = checkSetting(key, typed);
      await consensus.confirmCaughtUp();
      catalog.settings.checkAgainstOthers(key, value);
      if (key === 'code') checkCodeFits(parts, value);
      const formerM = catalog.margin;
      if (key === 'code') await readyToLead(parts);
      const warnings = key === 'code' ? previewCode(parts, value).warnings : [];
      await submit(parts, { kind: 'setSetting', key, value }, 'availableCopies', { peer, request });
      logger.info({ key, value }, 'A setting has changed');
      return { formerM, m: catalog.margin, warnings };
    },

    async setStanding({ request, name, standing, force }, peer) {
      await readyToLead(parts);
      const nodes = selectNodes(parts, { names: [name] }, standing);
      const { formerM, warnings, ofInvites } = await changeStanding(
        parts,
        nodes,
        standing,
        force,
        () => ({
          peer,
          request,
        }),
      );
      const scarcity = standing === 'active' ? undefined : catalogWarning(parts);
      return {
        // A client of release 0.1 reads only `warning`, and words a change of m by itself.
        warning: [...ofInvites, scarcity].filter(Boolean).join(' ') || undefined,
        warnings: [...ofInvites, ...warnings],
        formerM,
        m: catalog.margin,
      };
    },

    async setStandings({ request, selection, standing, force }, peer) {
      await readyToLead(parts);
      const nodes = selectNodes(parts, selection, standing);
      const { warnings, ofInvites } = await changeStanding(parts, nodes, standing, force, (id) => ({
        peer,
        request: Buffer.concat([request, Buffer.from(String(id))]),
      }));
      return { names: nodes.map(({ name }) => name), warnings: [...ofInvites, ...warnings] };
    },

    async requestCollection({ request }, peer) {
      const { id } = await submit(parts, { kind: 'requestCollection' }, 'quorum', {
        peer,
        request,
      });
      catalogGc.wake();
      return { number: present(id) };
    },

    async requestScrub({ request }, peer) {
      const { id } = await submit(parts, { kind: 'requestScrub' }, 'quorum', { peer, request });
      return { number: present(id) };
    },
  };
}

async function previewRetirement(
  parts: AdminCallParts,
  nodes: NodeRecord[],
  standing: Standing,
): Promise<Preview> {
  if (standing !== 'active') checkEnoughRemain(parts, nodes, standing);
  const needed = standing === 'removed' ? await neededForReads(parts, nodes) : [];
  return previewStanding(parts, nodes, standing, needed);
}

/**
 * Checks the nodes as one set, and then logs an entry for each, which every protocol level has. If the leader changes
 * between two of them, the caller's retry does the rest. `ofInvites` warns of invites that would let the nodes in
 * again.
 */
async function changeStanding(
  parts: AdminCallParts,
  nodes: NodeRecord[],
  standing: Standing,
  force: boolean,
  originFor: (node: number) => { peer: Peer; request: Buffer },
): Promise<Preview & { ofInvites: string[] }> {
  if (standing !== 'active') checkEnoughRemain(parts, nodes, standing);
  const enrolled = nodes.filter((node) => node.standing !== 'removed');
  if (standing === 'removed' && enrolled.length > 0) await checkRemovable(parts, enrolled, force);
  const preview = previewStanding(parts, nodes, standing);
  const outcomes = await Promise.all(
    nodes.map(({ id }) =>
      submit(parts, { kind: 'setStanding', node: id, standing }, 'availableCopies', originFor(id)),
    ),
  );
  for (const { name } of nodes)
    parts.logger.info({ node: name, standing }, "A node's standing has changed");
  await parts.duties.renewSeed();
  const ofInvites = new Set(outcomes.flatMap(({ warning }) => warning ?? []));
  return { ...preview, ofInvites: [...ofInvites].slice(0, MAX_INVITE_WARNINGS) };
}

/** Refuses a code under which the stored data would not fit: recoding would fill the disks and stop all writes. */
function checkCodeFits(parts: ClusterView, code: string): void {
  const { nodes, packs } = parts.catalog;
  const active = nodes.active();
  const fitBytesWith = (setting?: string): number =>
    capacityForFiles(parts, active, defaultLayout(parts.catalog, active, setting));
  const fitBytes = fitBytesWith(code);
  const dataBytes = packs.dataBytes();
  // If nothing fits, the code is waiting for more nodes, and nothing is recoded until they come.
  if (fitBytes === 0 || fitBytes >= Math.min(dataBytes, fitBytesWith())) return;
  throw new LanStoreError(
    'no-space',
    `Coded as ${code}, the nodes hold ${formatSize(fitBytes)} of data, and ${formatSize(dataBytes)} are stored. Add nodes or free space first.`,
  );
}
