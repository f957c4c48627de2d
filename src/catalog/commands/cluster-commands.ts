/** The commands about the cluster as a whole and its nodes. */
import { present } from '../../base/errors.js';
import type { SettingKey } from '../../base/values/setting-values.js';
import type { CommandOf } from '../../protocol/commands.js';
import type { CatalogTables } from '../tables.js';
import type { CommandTable } from './command-rule.js';
import { enrolAdmin } from './user-commands.js';

/**
 * The level that brought each setting. A member that did not know a setting would refuse the entry that the others
 * apply.
 */
const SETTING_LEVELS: Record<SettingKey, number> = {
  'availability.hours': 2,
  'availability.target': 2,
  code: 1,
  codec: 1,
  dedup: 1,
  'gc.grace': 1,
  'overhead.max': 2,
  'quota.default': 1,
  'repair.after': 1,
  'repair.rate': 1,
  'scrub.every': 1,
  'stale.limit': 1,
  timezone: 1,
  'trash.keep': 1,
  'upload.route': 1,
  'upload.timeout': 1,
  'versions.keep': 1,
  'versions.max': 1,
  'wake.on-read': 2,
};

const STANDING_VERBS = { active: 'undrain', draining: 'drain', removed: 'remove' };

/**
 * Returns the node's id. A key that is enrolled already keeps its id and uses up no invite, so a join can be repeated.
 */
function enrol(
  { digest, node }: Omit<CommandOf<'enrolNode'>, 'kind'>,
  { nodes, invites, keyring, protocolLevel }: CatalogTables,
  timeMs: number,
): number {
  const known = nodes.withKey(node.key);
  if (known) return known.id;
  if (node.protocol) protocolLevel.checkSpeaks(node.protocol);
  const invite = invites.use(digest, 'node', timeMs);
  keyring.noteChange();
  const role = invite.admits === 'member' ? 'member' : 'storage';
  return nodes.add({ ...node, role }, invite.id);
}

export const clusterCommands = {
  createCluster: {
    level: 1,
    apply({ seed, code, timeZone, node, admin }, catalog, execution) {
      const { keyring, settings, nodes, protocolLevel } = catalog;
      keyring.create(seed, execution.timeMs);
      settings.set('code', code);
      settings.set('timezone', timeZone);
      nodes.add({ ...node, role: 'member' });
      protocolLevel.raise(protocolLevel.commonLevel);
      execution.editAsCluster().createRoot();
      enrolAdmin(admin, catalog, execution.timeMs);
    },
    audit: () => ({ action: 'init' }),
  },
  setSetting: {
    level: ({ key }) => Object.entries(SETTING_LEVELS).find(([known]) => known === key)?.[1] ?? 1,
    isAdminOnly: true,
    apply: ({ key, value }, { settings }) => settings.set(key, value),
    audit: ({ key, value }) => ({ action: 'config set', detail: `${key} ${value}` }),
    event: ({ key, value }) => ({
      kind: 'setting',
      message: `The setting ${key} is now ${value}.`,
    }),
  },
  raiseLevel: {
    level: 1,
    apply: ({ level }, { protocolLevel }) => protocolLevel.raise(level),
    audit: ({ level }) => ({ action: 'upgrade', detail: `to protocol level ${level}` }),
  },
  renewSeed: {
    level: 1,
    apply: ({ seed }, { keyring }) => keyring.renewSeed(seed),
    audit: () => ({ action: 'rotate keys' }),
  },
  noteEvents: {
    level: 1,
    apply({ events }, catalog) {
      for (const event of events) catalog.events.record(event);
    },
  },
  enrolNode: {
    level: 1,
    apply: (command, catalog, { timeMs }) => ({ id: enrol(command, catalog, timeMs) }),
    audit: ({ node }, { nodes }, id) => ({
      action: 'join',
      detail: nodes.get(id ?? 0)?.name ?? node.name,
    }),
  },
  replaceNode: {
    level: 2,
    apply(command, catalog, { timeMs }) {
      const { nodes } = catalog;
      const isRepeat = nodes.withKey(command.node.key) !== undefined;
      const old = nodes
        .enrolled()
        .filter(({ id, replacement }) => command.silent.includes(id) && !replacement)
        .sort((a, b) => command.silent.indexOf(a.id) - command.silent.indexOf(b.id))[0];
      const id = enrol(command, catalog, timeMs);
      if (old && !isRepeat) nodes.replace(old, present(nodes.get(id)), timeMs);
      return { id };
    },
    audit({ node, silent }, { nodes }, id) {
      const name = nodes.get(id ?? 0)?.name ?? node.name;
      const old = nodes
        .enrolled()
        .find((one) => silent.includes(one.id) && id && one.replacement?.successor === id);
      return { action: 'join', detail: old ? `${name}, in place of ${old.name}` : name };
    },
  },
  reinstateNode: {
    level: 2,
    apply({ node }, { nodes, keyring }) {
      nodes.reinstate(node);
      keyring.noteChange();
    },
    audit: ({ node }, { nodes }) => ({ action: 'node reinstate', detail: nodes.get(node)?.name }),
  },
  removeReplaced: {
    level: 2,
    apply(command, { nodes, packs, keyring, audit }, { timeMs }) {
      for (const { id, name, standing, replacement } of nodes.enrolled()) {
        if (!command.nodes.includes(id) || !replacement || standing !== 'draining') continue;
        if (packs.shardsOn(id, 0, 1).length > 0) continue;
        nodes.setStanding({ node: id, standing: 'removed' });
        keyring.noteChange('node');
        audit.record('access', timeMs, [
          { action: 'node remove', detail: `${name}, which had been replaced` },
        ]);
      }
    },
  },
  readmitNodes: {
    level: 1,
    apply(command, { nodes, keyring }) {
      nodes.readmit(command);
      keyring.noteChange();
    },
  },
  describeNode: {
    level: 1,
    apply(command, { nodes, keyring }) {
      if (nodes.describeNode(command)) keyring.noteChange();
    },
  },
  notePresence: {
    level: 1,
    apply: (command, { nodes }, { timeMs }) => nodes.notePresence(command, timeMs),
  },
  setStanding: {
    level: 1,
    isAdminOnly: true,
    apply(command, { nodes, invites, keyring }, { timeMs }) {
      const { node, standing } = command;
      const isRemoval = standing === 'removed' && nodes.get(node)?.standing !== 'removed';
      // Reinstating a node changes names, which are in the trust list.
      if (standing === 'active' && nodes.get(node)?.replacement) keyring.noteChange();
      nodes.setStanding(command);
      if (!isRemoval) return {};
      keyring.noteChange('node');
      return invites.warningOf(nodes.inviteOf(node), timeMs);
    },
    audit: ({ node, standing }, { nodes }) => ({
      action: `node ${STANDING_VERBS[standing]}`,
      detail: nodes.get(node)?.name,
    }),
  },
} satisfies Partial<CommandTable>;
