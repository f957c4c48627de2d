import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { existsSync } from 'node:fs';
import { errnoOf, LanStoreError, messageOf, present } from '../../base/errors.js';
import { fromEnvironment } from '../../client/cluster/profile.js';
import { connectParts, openRemote, withCache } from '../../client/connect.js';
import { findFile, untilFileReadable } from '../../client/files/streams.js';
import { serveOneFile } from '../../gateway/single-file.js';
import { interruption } from '../interrupt.js';
import { print, printError, printWarning } from '../output/output.js';

const PLAYERS = ['mpv', 'vlc', 'ffplay', 'xdg-open', 'open'];
/** Launchers that pass the URL to another program, and exit at once. */
const OPENERS = /(^|\/)(xdg-open|open)$/;

/** Serves the file for as long as the player runs. */
export async function play(
  remote: string,
  flags: { player?: string; print?: boolean },
): Promise<void> {
  const { signal } = interruption;
  const { session, local, store } = await connectParts({ onWarning: printWarning });
  try {
    const reading = withCache(openRemote(session), present(local));
    const file = await findFile(reading, { path: remote }, signal);
    // A player would give up on a request that is held for minutes, and would not show why one is refused.
    await untilFileReadable(reading, file, signal, session.warn);
    const listener = await serveOneFile(reading, file, (error) => printError(messageOf(error)));
    const chosen = flags.player ?? fromEnvironment('LANSTORE_PLAYER');
    const isOver =
      !flags.print &&
      (await runPlayer(chosen === undefined ? PLAYERS : [chosen], listener.url, signal));
    if (!isOver) await print(listener.url);
    if (!isOver && !signal.aborted) await once(signal, 'abort');
    await listener.close();
  } finally {
    await store.close();
  }
}

/**
 * Runs the first of the commands that is installed. Returns false if that was a launcher, so that
 * the file must still be served. A command is split at spaces, and no shell sees it.
 */
async function runPlayer(commands: string[], url: string, signal: AbortSignal): Promise<boolean> {
  for (const command of commands) {
    const [program = '', ...words] = existsSync(command) ? [command] : command.trim().split(/\s+/);
    try {
      const [code] = (await once(
        spawn(program, [...words, url], { stdio: 'inherit', signal }),
        'exit',
      )) as [number | null];
      if (code !== 0) {
        printError(`${program} has failed.`);
        process.exitCode = 1;
      }
      return code !== 0 || !OPENERS.test(program);
    } catch (error) {
      if (signal.aborted) return true;
      if (errnoOf(error) !== 'ENOENT') throw error;
    }
  }
  throw new LanStoreError(
    'not-found',
    `There is no ${commands.length > 1 ? 'player' : (commands[0] ?? '')} here. Install mpv, name one with --player, or use --print and open the address yourself.`,
  );
}
