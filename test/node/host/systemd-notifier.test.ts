import { join } from 'node:path';
import t from 'tap';
import type { Logger } from '../../../src/base/logger.js';
import {
  addonSender,
  SystemdNotifier,
  sendWithTool,
} from '../../../src/node/host/systemd-notifier.js';
import { scratchFolder } from '../../lab/files.js';
import { needs } from '../../lab/needs.js';
import { notifySocket } from '../../lab/notify-socket.js';
import { until } from '../../lab/until.js';
import { VirtualClock } from '../../sim/clock.js';

const warnings: unknown[] = [];
const logger = {
  warn: ({ cause }: { cause: string }) => warnings.push(cause),
} as unknown as Logger;

t.test(
  'the addon and its fallback reach named and abstract sockets',
  needs('python3', 'cc', 'systemd-notify'),
  async (t) => {
    const addon = addonSender();
    t.ok(addon, 'the addon is built');
    const path = join(scratchFolder(), 'notify');
    for (const NOTIFY_SOCKET of [path, `@${path}`]) {
      const heard = await notifySocket(NOTIFY_SOCKET, t);
      for (const [name, send] of Object.entries({ addon, tool: sendWithTool })) {
        const notifier = new SystemdNotifier(new VirtualClock(), logger, { NOTIFY_SOCKET }, send);
        notifier.ready(name);
        await notifier.close();
        await until(`${name} is heard`, () => heard().includes(`STATUS=${name}`));
      }
      t.equal(heard().filter((line) => line === 'READY=1').length, 2);
    }
    t.same(warnings, []);

    for (const NOTIFY_SOCKET of [`${path}.gone`, `/${'x'.repeat(200)}`]) {
      const notifier = new SystemdNotifier(new VirtualClock(), logger, { NOTIFY_SOCKET });
      notifier.ready('one');
      notifier.stopping();
      await notifier.close();
    }
    t.match(warnings.join('\n'), /^.*ENOENT\n.*ENAMETOOLONG$/, 'a failure is logged once');
  },
);

t.test("the watchdog is fed by the event loop's timers, and only if it is ours", async (t) => {
  async function pingsIn(durationMs: number, env: NodeJS.ProcessEnv): Promise<number> {
    const clock = new VirtualClock();
    const sent = [] as string[];
    const notifier = new SystemdNotifier(
      clock,
      logger,
      { NOTIFY_SOCKET: '@x', ...env },
      (_, lines) => void sent.push(...lines),
    );
    await clock.advance(durationMs);
    await notifier.close();
    await clock.advance(durationMs);
    return sent.filter((line) => line === 'WATCHDOG=1').length;
  }
  const WATCHDOG_USEC = '4000000';
  t.equal(await pingsIn(8500, { WATCHDOG_USEC, WATCHDOG_PID: String(process.pid) }), 8);
  t.equal(await pingsIn(8500, { WATCHDOG_USEC, WATCHDOG_PID: String(process.pid + 1) }), 0);
  t.equal(await pingsIn(8500, {}), 0);
});
