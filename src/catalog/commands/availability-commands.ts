/** The commands of folder policies, placement groups and the machines' hours. */
import { checkFolder } from '../../base/file-rules.js';
import { splitPath } from '../../base/paths.js';
import type { CommandTable } from './command-rule.js';

export const availabilityCommands = {
  setPolicy: {
    level: 2,
    isAdminOnly: true,
    apply({ path, policy }, { tree, policies }, { slot }) {
      const names = splitPath(path);
      const { number, type } = tree.row(tree.numberAt(names));
      checkFolder(names, type);
      policies.set(number, policy, slot);
    },
    audit: ({ path, policy }) => ({
      action: policy ? 'policy set' : 'policy unset',
      path,
      detail:
        policy && `${policy.available}${policy.margin > 0 ? `, margin ${policy.margin}` : ''}`,
    }),
  },
  assignPacks: {
    level: 2,
    apply({ packs: assigned, reviewedSlot }, { packs, policies }) {
      for (const { pack, assignment } of assigned) packs.assign(pack, assignment);
      if (reviewedSlot !== undefined) policies.noteReviewed(reviewedSlot);
    },
  },
  noteHour: { level: 2, apply: (record, { lab }) => lab.noteHour(record) },
  setLabPlan: { level: 2, apply: ({ plan }, { lab }) => lab.setPlan(plan) },
} satisfies Partial<CommandTable>;
