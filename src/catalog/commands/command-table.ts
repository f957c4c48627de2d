/**
 * The table of all log commands, and the steps that each of them goes through. A kind that protocol/commands.ts has and
 * the table lacks does not compile. Rights are checked here, in the log's order, whatever the leader has checked
 * before.
 */
import type { Sql } from '../../persist/sqlite/sql.js';
import type { Command, Proposal } from '../../protocol/commands.js';
import { checkAdmin } from '../../security/access.js';
import { isRefusal, type Outcome, toFailure } from '../outcome.js';
import type { CatalogTables } from '../tables.js';
import { availabilityCommands } from './availability-commands.js';
import { clusterCommands } from './cluster-commands.js';
import { CLUSTER, type CommandRule, type CommandTable, Execution } from './command-rule.js';
import { fileCommands } from './file-commands.js';
import { forkCommands } from './fork-commands.js';
import { maintenanceCommands } from './maintenance-commands.js';
import { recordNodeEvents } from './node-events.js';
import { userCommands } from './user-commands.js';

const COMMANDS: CommandTable = {
  ...clusterCommands,
  ...userCommands,
  ...fileCommands,
  ...maintenanceCommands,
  ...availabilityCommands,
  ...forkCommands,
};

function ruleFor({ kind }: Command): CommandRule {
  return COMMANDS[kind] as CommandRule;
}

/** The protocol level that a member needs to apply this command. */
export function levelOf(command: Command): number {
  const { level } = ruleFor(command);
  return typeof level === 'number' ? level : level(command);
}

export function needsLocalTime(command: Command): boolean {
  return ruleFor(command).needsLocalTime === true;
}

/** Applies a command. It may throw halfway: the caller then undoes it, and calls `refuse`. */
export function execute(
  catalog: CatalogTables,
  sql: Sql,
  slot: number,
  proposal: Proposal,
): Outcome {
  const { accounts, nodes, events, audit } = catalog;
  const { command, timeMs } = proposal;
  const rule = ruleFor(command);
  const device = deviceOf(proposal);
  const actor = device === undefined ? CLUSTER : accounts.actor(accounts.device(device));
  const nodesBefore = nodes.enrolled();

  if (rule.isAdminOnly) checkAdmin(actor);
  const outcome =
    rule.apply(command, catalog, new Execution(catalog, sql, slot, proposal, actor)) ?? {};

  recordNodeEvents(catalog, nodesBefore, timeMs);
  if (rule.event) events.record({ atMs: timeMs, level: 'info', ...rule.event(command) });
  if (rule.audit)
    audit.record('access', timeMs, [{ device, ...rule.audit(command, catalog, outcome.id) }]);
  return outcome;
}

/** A command that is refused changes nothing but the audit. */
export function refuse(catalog: CatalogTables, proposal: Proposal, error: unknown): Outcome {
  const { command, timeMs } = proposal;
  const failure = toFailure(error);
  if (isRefusal(error)) {
    const action = ruleFor(command).audit?.(command, catalog) ?? { action: command.kind };
    catalog.audit.record('refused', timeMs, [
      { ...action, device: deviceOf(proposal), refusal: failure.message },
    ]);
  }
  return { failure };
}

function deviceOf({ device }: Proposal): number | undefined {
  return device === CLUSTER.device ? undefined : device;
}
