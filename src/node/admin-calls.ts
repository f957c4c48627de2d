import { checkSetting } from '../catalog/settings.js';
import type { Handlers } from '../protocol/invoke.js';
import type { Context } from './context.js';
import { readyToRead, submit } from './ordering.js';
import { clusterStatus } from './status.js';

/** The cluster's state and settings. */
export function adminCalls(context: Context): Handlers<'status' | 'getSettings' | 'setSetting'> {
  return {
    async status({ stale }) {
      await context.presence.known();
      await readyToRead(context, stale);
      return { status: clusterStatus(context, !stale) };
    },

    async getSettings({ stale }) {
      await readyToRead(context, stale);
      return { settings: context.catalog.settings.all() };
    },

    async setSetting({ request, key, value: typed }, peer) {
      const value = checkSetting(key, typed);
      await submit(context, { kind: 'setSetting', key, value }, 'setting', { peer, request });
      context.logger.info({ key, value }, 'A setting has changed');
      return {};
    },
  };
}
