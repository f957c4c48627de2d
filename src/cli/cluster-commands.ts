import type { Command } from 'commander';
import { LanStoreError, messageOf } from '../base/errors.js';
import { checkSetting } from '../catalog/settings.js';
import { jsonOption, offlineCommand, type Reporting, subcommand, withStore } from './arguments.js';
import { describeWaiting, journalStatus } from './journal-text.js';
import { print, printJson, printWarning, table } from './output.js';
import { describeStatus } from './status-text.js';

export function addClusterCommands(program: Command): void {
  offlineCommand(
    program,
    'status',
    "show the cluster's health and its nodes",
    'lanstore status --json',
  )
    .addOption(jsonOption())
    .action(printStatus);

  const config = subcommand(
    program,
    'config',
    "read or change the cluster's settings",
    'lanstore config set code 7+3',
  );
  subcommand(config, 'get [key]', 'print one setting, or all', 'lanstore config get code')
    .addOption(jsonOption())
    .action(printSettings);
  subcommand(
    config,
    'set <key> <value>',
    'change a setting',
    'lanstore config set gc.grace 2h',
  ).action((key: string, value: string, _, command: Command) => {
    try {
      checkSetting(key, value);
    } catch (error) {
      command.error(`error: ${messageOf(error)}`);
    }
    return withStore(async (store, stop) => {
      await store.setSetting(key, value, stop);
      if (key !== 'code') return;
      const { writable, warnings } = await store.status(stop);
      if (!writable) printWarning(warnings[0] ?? '');
    });
  });
}

function printSettings(key: string | undefined, { json }: Reporting): Promise<void> {
  return withStore(async (store, stop) => {
    const all = Object.entries(await store.getSettings(stop));
    const shown = all.filter(([name]) => key === undefined || name === key);
    if (shown.length === 0) {
      throw new LanStoreError(
        'not-found',
        `There is no setting "${key ?? ''}". The settings are ${all.map(([name]) => name).join(', ')}.`,
      );
    }
    if (json) await printJson(Object.fromEntries(shown));
    else await print(...(key === undefined ? table(shown) : shown.map(([, value]) => value)));
  });
}

function printStatus({ json }: Reporting): Promise<void> {
  return withStore(async (store, stop) => {
    const changes = store.offline.waiting();
    const [journal, waiting] = [journalStatus(changes), describeWaiting(changes)];
    const printAway = (): Promise<void> =>
      json
        ? printJson({
            health: 'unavailable',
            writable: false,
            leader: null,
            offline: true,
            journal,
          })
        : print(...(waiting.length > 0 ? waiting : ['Offline. Nothing is waiting.']));
    if (store.isOffline) return printAway();
    const status = await store.status(stop).catch(async (error: unknown) => {
      if (changes.length > 0) await printAway();
      throw error;
    });
    await (json
      ? printJson({ ...status, journal })
      : print(...describeStatus(status), ...(waiting.length > 0 ? ['', ...waiting] : [])));
  });
}
