/** The commands about rights on paths: `grant`, `revoke`, `acl` and `audit`. */
import { Argument, Option } from 'commander';
import { parseDuration } from '../../../base/values/units.js';
import type { Acl } from '../../../protocol/calls/access-calls.js';
import type {
  AuditEvent,
  GrantChangeOptions,
  RevokeOptions,
} from '../../../client/admin/access-types.js';
import { checkGrantee } from '../../../security/names.js';
import { parseHours } from '../../../base/values/clock-times.js';
import { parseDays, parseUntil } from '../../../base/values/dates.js';
import { describeSchedule } from '../../../security/schedule.js';
import type { CliCommand } from '../../options/cli-command.js';
import { argParser, remotePath, userName, validator, wholeNumber } from '../../options/parsers.js';
import {
  formatTime,
  type OutputFlags,
  printNote,
  printRecords,
  printResult,
  printWarning,
  table,
} from '../../output/output.js';
import { withStore } from '../../with-store.js';

const GRANTEE_HELP = 'user:NAME or role:ROLE; role:everyone is all users';
const ACCESSES = ['read', 'write'];
const MAX_EVENTS = 1_000_000;

interface AuditFlags extends OutputFlags {
  user?: string;
  path?: string;
  since?: number;
  refused?: boolean;
  limit: number;
}

/** Makes an option or argument accept its choices in any letter case. */
function caseInsensitive<T extends Argument | Option>(choice: T): T {
  const { parseArg } = choice;
  choice.argParser((typed: string, previous: unknown) => parseArg?.(typed.toLowerCase(), previous));
  return choice;
}

export function addGrantCommands(program: CliCommand): void {
  const grant = program
    .subcommand(
      'grant',
      'let a user or role read or write a file (with its old versions) or a folder (with all below it)',
    )
    .examples(
      'lanstore grant role:students read /course --days mon --hours 10:00-12:00',
      'lanstore grant role:students read /course --days thu --hours 14:00-16:00 --add',
    )
    .argument('<grantee>', GRANTEE_HELP, argParser(checkGrantee))
    .addArgument(caseInsensitive(new Argument('<access>', 'write includes read').choices(ACCESSES)))
    .remoteArgument();
  withTimeOptions(grant)
    .option(
      '--add',
      "add to the grantee's grants of this access on the path, instead of replacing them",
    )
    .action(
      (
        grantee: string,
        access: 'read' | 'write',
        remote: string,
        { days, hours, until, add }: GrantChangeOptions,
      ) =>
        withStore((store, stop) =>
          store.access.grant(grantee, access, remote, { ...stop, days, hours, until, add }),
        ),
    );

  const revoke = program
    .subcommand('revoke', "take back a user's or role's grants on a path")
    .examples(
      'lanstore revoke role:students /course',
      'lanstore revoke role:students /course --access read --days thu --hours 14:00-16:00',
    )
    .argument('<grantee>', GRANTEE_HELP, argParser(checkGrantee))
    .remoteArgument()
    .addOption(
      caseInsensitive(
        new Option(
          '--access <access>',
          'only the grant with this access, and with exactly the times that are given',
        ).choices(ACCESSES),
      ),
    );
  withTimeOptions(revoke).action(
    (grantee: string, remote: string, { access, days, hours, until }: RevokeOptions) =>
      withStore((store, stop) =>
        store.access.revoke(grantee, remote, { ...stop, access, days, hours, until }),
      ),
  );

  program
    .subcommand('acl', 'show who may read or write a path, and why')
    .examples('lanstore acl /course --user alice')
    .remoteArgument()
    .option('--user <name>', "show this user's rights instead of yours", userName)
    .withJson()
    .action((remote: string, { user, ...flags }: OutputFlags & { user?: string }) =>
      withStore(async (store, stop) => {
        const acl = await store.access.acl(remote, { ...stop, user });
        await printResult(flags, acl, ...describeAcl(acl));
      }),
    );

  program
    .subcommand('audit', 'list who changed what, and the attempts that were refused')
    .examples('lanstore audit --user alice --since 2h')
    .option('--user <name>', 'only by this user', userName)
    .option('--path <remote>', 'only on this path or below it', remotePath)
    .option(
      '--since <duration>',
      'only within this much time before now, such as 2h',
      argParser(parseDuration),
    )
    .option('--refused', 'only refused attempts')
    .option(
      '--limit <count>',
      'show at most this many of the latest events',
      argParser(wholeNumber(1, MAX_EVENTS)),
      1000,
    )
    .withJson()
    .action(audit);
}

function withTimeOptions(command: CliCommand): CliCommand {
  return command
    .option(
      '--days <days>',
      'only on these days, such as mon-fri or sat,sun',
      (typed, earlier: string | undefined) =>
        validator(parseDays)(earlier === undefined ? typed : `${earlier},${typed}`),
    )
    .option(
      '--hours <hours>',
      "only within these hours of the cluster's time zone, such as 08:00-18:00",
      (typed, earlier: string | undefined) => {
        if (earlier !== undefined && earlier !== typed)
          printWarning(
            `A grant has one span of hours, so ${earlier} is left out. Grant that with --add.`,
          );
        return validator(parseHours)(typed);
      },
    )
    .option(
      '--until <date>',
      'only until the end of this day, such as 2027-01-31, or until a time, such as "2027-01-31 18:00"',
      validator(parseUntil),
    );
}

function describeAcl({ path, user, owner, read, write, timeZone, grants }: Acl): string[] {
  const answer = (verb: string, { allowed, reason }: Acl['read']): string[] => [
    `${user} may ${allowed ? '' : 'not '}${verb}`,
    reason,
  ];
  const rows = grants.map((grant) => [
    grant.grantee,
    grant.access,
    grant.path === path ? 'here' : grant.path,
    `${describeSchedule(grant) || 'always'}${grant.ended ? ' (ended)' : grant.inForce ? '' : ' (not now)'}`,
  ]);
  return [
    `${path}${owner === undefined ? '' : `, in the home of ${owner}`}`,
    ...table([answer('read', read), answer('write', write)]).map((row) => `  ${row}`),
    ...(rows.length > 0
      ? ['', ...table([['GRANTED TO', 'ACCESS', 'ON', `WHEN (${timeZone})`], ...rows])]
      : []),
  ];
}

function audit({ user, path, since, refused, limit, json, quiet }: AuditFlags): Promise<void> {
  return withStore(async (store, stop) => {
    const events: AuditEvent[] = [];
    for await (const event of store.access.audit({
      ...stop,
      user,
      path,
      withinMs: since,
      refusedOnly: refused,
    }))
      if (events.push(event) > limit) break;
    if (events.length > limit && !quiet) printNote('Earlier events are left out. See --limit.');
    await printRecords(events.slice(0, limit).reverse(), json, {
      TIME: ({ time }) => formatTime(time, true),
      USER: (event) => event.user ?? '-',
      DEVICE: ({ device }) => device ?? '-',
      WHAT: describeEvent,
    });
  });
}

function describeEvent({ action, path, detail, refusal, count }: AuditEvent): string {
  const auditAction = [action, path, detail].filter(Boolean).join(' ');
  return refusal === undefined
    ? auditAction
    : `refused${count > 1 ? ` ${count} times` : ''}: ${auditAction}. ${refusal}`;
}
