/** The handlers for folder policies and the report on availability, which src/client/admin calls. */
import { checkFolder } from '../../base/file-rules.js';
import { LanStoreError } from '../../base/errors.js';
import { normalizePath, splitPath } from '../../base/paths.js';
import type { UserView } from '../../catalog/permissions/user-view.js';
import { ROOT_FOLDER } from '../../catalog/schema.js';
import {
  DEFAULT_POLICY,
  type FolderPolicy,
  type PolicyPreview,
  type StoragePolicy,
} from '../../protocol/availability.js';
import type { RequestOf } from '../../protocol/calls.js';
import type { availabilityCalls as declared } from '../../protocol/calls/availability-calls.js';
import type { Caller, Handlers } from '../../protocol/invoke.js';
import { readerFor, type ReaderParts } from '../access/rights-check.js';
import type { LabLearner } from '../availability/lab-learner.js';
import {
  describePolicy,
  type Folder,
  previewPolicy,
  wantedPolicy,
} from '../availability/policy-cost.js';
import type { AvailabilityReporter } from '../availability/report.js';
import { notLeader } from '../log/consensus.js';
import type { RepairScheduler } from '../repair/repair-scheduler.js';
import { readyToLead, submit, type WriteParts } from '../writes/acknowledgement.js';

/** What a report costs of the caller's rate limit. */
const REPORT_POINTS = 20;

interface AvailabilityParts extends ReaderParts, WriteParts {
  learner: LabLearner;
  availability: AvailabilityReporter;
  repairScheduler: RepairScheduler;
}

export function availabilityCalls(parts: AvailabilityParts): Handlers<keyof typeof declared> {
  const { catalog, consensus, presence, learner, availability, repairScheduler } = parts;
  const { policies, tree } = catalog;

  /** At level 1 the catalog has no policies, and records no hours. */
  function checkLevel(): void {
    if (catalog.protocolLevel.current < 2) throw catalog.protocolLevel.refusal(2);
  }

  /** Anyone may ask about the root, since `status` tells as much. Any other path must be readable. */
  function folderAt(view: UserView, typed: string): Folder {
    const path = normalizePath(typed);
    if (path === '/') return { number: ROOT_FOLDER, path };
    const { number, entry } = view.find({ path, inTrash: false });
    if (!view.mayRead(path)) throw new LanStoreError('denied', `You may not read ${path}.`);
    if (entry.outside)
      throw new LanStoreError(
        'invalid-argument',
        `${path} lies outside the cluster, and has no policy.`,
      );
    return { number, path };
  }

  /** The path of the folder whose policy holds for an entry. It begins the entry's own, so it tells nothing new. */
  function originOf({ number, path }: Folder): string | undefined {
    const origin = policies.above(number)?.entry;
    if (origin === undefined) return undefined;
    const names = splitPath(path);
    for (let at = number; at !== origin; at = tree.link(at).parent) names.pop();
    return `/${names.join('/')}`;
  }

  function policyOf(folder: Folder): FolderPolicy {
    const policy = policies.above(folder.number) ?? DEFAULT_POLICY;
    return describePolicy(parts, folder, policy, originOf(folder));
  }

  async function plan(
    { path, wanted }: RequestOf<'previewPolicy'>,
    caller: Caller,
  ): Promise<{ own: StoragePolicy | undefined; preview: PolicyPreview }> {
    await readyToLead(parts);
    checkLevel();
    await learner.catchUp();
    const folder = folderAt((await readerFor(parts, caller, false)).view, path);
    const names = splitPath(folder.path);
    checkFolder(names, tree.row(folder.number).type);
    const parent = {
      number: tree.link(folder.number).parent,
      path: `/${names.slice(0, -1).join('/')}`,
    };
    const inheritedFrom = folder.number === ROOT_FOLDER ? undefined : originOf(parent);
    const own = wantedPolicy(parts, folder.number, wanted);
    return { own, preview: previewPolicy(parts, folder, own, inheritedFrom) };
  }

  return {
    previewPolicy: async (change, caller) => ({ preview: (await plan(change, caller)).preview }),

    async setPolicy({ request, ...change }, peer) {
      const { own: policy, preview } = await plan(change, peer);
      const command = { kind: 'setPolicy' as const, path: preview.policy.path, policy };
      await submit(parts, command, 'availableCopies', { peer, request });
      return { preview };
    },

    async getPolicy({ stale, path }, caller) {
      const { view } = await readerFor(parts, caller, stale);
      checkLevel();
      return { policy: policyOf(folderAt(view, path)) };
    },

    async listPolicies({ stale }, caller) {
      const { view, accessCheck } = await readerFor(parts, caller, stale);
      checkLevel();
      const all = policies.all().flatMap((row) => {
        const path = accessCheck.isRemoved(row.entry) ? undefined : view.pathIfReadable(row.entry);
        return path === undefined
          ? []
          : describePolicy(parts, { number: row.entry, path }, row, path);
      });
      return { policies: all.sort((a, b) => (a.path < b.path ? -1 : 1)) };
    },

    async availability({ stale, path }, caller) {
      if (!stale && !consensus.isLeading) throw notLeader();
      checkLevel();
      caller.charge(REPORT_POINTS);
      await presence.refresh();
      const healthScan = await repairScheduler.healthScan();
      const { view } = await readerFor(parts, caller, stale);
      const folder = folderAt(view, path);
      return { report: await availability.report(folder, policyOf(folder), healthScan, view) };
    },
  };
}
