/** The commands of repair, scrubbing and garbage collection. */
import { MAX_COLLECTED } from '../../base/limits.js';
import type { CommandTable } from './command-rule.js';

export const maintenanceCommands = {
  markInvalid: {
    level: 1,
    apply(command, { packs, nodes, events, protocolLevel }, { timeMs }) {
      const countInvalid = (): number => packs.invalidShardsByNode().get(command.node) ?? 0;
      const before = countInvalid();
      packs.markInvalid(command);
      const found = countInvalid() - before;
      const node = nodes.get(command.node);
      if (found > 0 && node)
        events.recordDamage(timeMs, node.name, found, protocolLevel.current >= 2);
    },
  },
  requestScrub: {
    level: 1,
    isAdminOnly: true,
    apply: (_, { repairs }) => ({ id: repairs.requestScrub() }),
    audit: () => ({ action: 'scrub' }),
    event: () => ({ kind: 'scrub-begun', message: 'A scrub has begun.' }),
  },
  beginRepair: {
    level: 1,
    apply: (command, { repairs }, { timeMs }) => repairs.begin(command, timeMs),
  },
  endRepair: {
    level: 1,
    apply(command, { repairs, packs, policies }, { timeMs }) {
      repairs.end(command, timeMs);
      // The files in a compacted pack may have come under another policy since it was planned.
      if (command.compacted && policies.wereEverSet) packs.unassign(command.compacted.pack.id);
    },
  },
  adoptPack: { level: 1, apply: (command, { repairs }) => repairs.adopt(command) },
  adoptCompaction: { level: 1, apply: (command, { repairs }) => repairs.adoptCompaction(command) },
  requestCollection: {
    level: 1,
    isAdminOnly: true,
    apply: (_, { repairs }) => ({ id: repairs.requestCollection() }),
    audit: () => ({ action: 'gc' }),
  },
  collect: {
    level: 1,
    apply({ pruned, trashMs, draftsMs, held }, { history, trash, contents }) {
      const heldIds = new Set(held.map((id) => id.toString('hex')));
      const isHeld = (id: Buffer): boolean => heldIds.has(id.toString('hex'));
      const drafts = draftsMs === undefined ? [] : contents.idleDrafts(draftsMs, MAX_COLLECTED);
      for (const draft of drafts) contents.orphan(draft);
      const purged = trashMs === undefined ? 0 : trash.purge(trashMs, MAX_COLLECTED, isHeld);
      return { id: history.prune(pruned) + drafts.length + purged + contents.sweep(MAX_COLLECTED) };
    },
  },
  noteCollection: { level: 1, apply: ({ number }, { repairs }) => repairs.noteCollection(number) },
} satisfies Partial<CommandTable>;
