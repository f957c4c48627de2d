/** The commands about the cluster as a whole and its nodes. */
import type { SettingKey } from '../../base/values/setting-values.js';
import type { CommandTable } from './command-rule.js';
import { enrolAdmin } from './user-commands.js';

/**
 * The level that brought each setting. A member that did not know a setting would refuse the entry that the others
 * apply.
 */
const SETTING_LEVELS: Record<SettingKey, number> = {
  code: 1,
  codec: 1,
  dedup: 1,
  'gc.grace': 1,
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
};

const STANDING_VERBS = { active: 'undrain', draining: 'drain', removed: 'remove' };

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
    apply({ digest, node }, { nodes, invites, keyring, protocolLevel }, { timeMs }) {
      // A key that is enrolled already keeps its id and uses up no invite, so a join can be repeated.
      const known = nodes.withKey(node.key);
      if (known) return { id: known.id };
      if (node.protocol) protocolLevel.checkSpeaks(node.protocol);
      const invite = invites.use(digest, 'node', timeMs);
      keyring.noteChange();
      const role = invite.admits === 'member' ? 'member' : 'storage';
      return { id: nodes.add({ ...node, role }, invite.id) };
    },
    audit: ({ node }, { nodes }, id) => ({
      action: 'join',
      detail: nodes.get(id ?? 0)?.name ?? node.name,
    }),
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
