/** The kinds of `changeAccess` that make and revoke grants. Each needs the right to manage the path. */
import { LanStoreError } from '../../base/errors.js';
import { splitPath } from '../../base/paths.js';
import type { ChangeOf } from '../../protocol/access-records.js';
import { describeTimes, type Grant, hasEnded, isSameGrant } from '../../security/access.js';
import { splitGrantee } from '../../security/names.js';
import { describeSchedule, formatSchedule, isTimed } from '../../security/schedule.js';
import type { Outcome } from '../outcome.js';
import type { AccessCheck } from '../permissions/access-check.js';
import type { CatalogTables } from '../tables.js';
import type { AuditAction } from '../users/audit.js';
import { type AccessChangeTable, detailOf, quoted } from './access-change-rule.js';
import type { Execution } from './command-rule.js';

export const grantChanges = {
  grant: { level: 1, apply: makeGrant, audit: auditGrant },
  addGrant: { level: 2, apply: makeGrant, audit: auditGrant },
  revoke: {
    level: 1,
    apply({ path, grantee }, catalog, { accessCheck }) {
      const target = new GrantTarget(catalog, accessCheck, path, grantee);
      const wasThere = catalog.grants.remove(target.entry, target.grantee);
      const hint = target.inheritanceHint();
      if (wasThere) return hint ? { warning: hint } : {};
      throw new LanStoreError(
        'not-found',
        `${path} has no grant to ${target.grantee}.${hint ? ` ${hint}` : ''}`,
      );
    },
    audit: ({ path, grantee }) => ({ action: 'revoke', path, detail: grantee }),
  },
  revokeGrant: {
    level: 2,
    apply({ path, grant }, catalog, { accessCheck }) {
      const target = new GrantTarget(catalog, accessCheck, path, grant.grantee);
      const { entry, grantee } = target;
      const wasThere = catalog.grants.removeOne(entry, { ...grant, grantee });
      const hint = target.inheritanceHint();
      if (wasThere) return hint ? { warning: hint } : {};
      const others = target.grants().filter(({ access }) => access === grant.access);
      const detail = others.length > 0 ? `It has ${describeTimes(others)}.` : hint;
      throw new LanStoreError(
        'not-found',
        `${path} has no grant that lets ${grantee} ${grant.access} ${describeTimes([grant])}.${detail ? ` ${detail}` : ''}`,
      );
    },
    audit: auditGrant,
  },
} satisfies Partial<AccessChangeTable>;

/** The entry and the grantee that a change is about. The constructor throws unless the actor may manage the entry. */
class GrantTarget {
  readonly entry: number;
  /** A user's name is spelt as it is stored. */
  readonly grantee: string;

  constructor(
    private readonly catalog: CatalogTables,
    private readonly accessCheck: AccessCheck,
    private readonly path: string,
    typed: string,
  ) {
    const names = splitPath(path);
    accessCheck.check(names, 'manage');
    const { kind, name } = splitGrantee(typed);
    this.entry = catalog.tree.numberAt(names);
    this.grantee = kind === 'user' ? `user:${catalog.accounts.named(name).name}` : typed;
  }

  grants(): Grant[] {
    return this.catalog.grants.on(this.entry).filter(({ grantee }) => grantee === this.grantee);
  }

  /** A sentence for the user, if the grantee also has a grant on a folder above. */
  inheritanceHint(): string | undefined {
    const { parent } = this.accessCheck.aclPathOf(this.entry);
    const inherited = parent?.grants.find(({ grant }) => grant.grantee === this.grantee);
    return (
      inherited &&
      `${this.grantee} inherits the right to ${inherited.grant.access} from a folder above: see "lanstore acl ${quoted(this.path, this.catalog)}".`
    );
  }
}

function makeGrant(
  { kind, path, grant: asked }: ChangeOf<'grant' | 'addGrant'>,
  catalog: CatalogTables,
  { actor, accessCheck }: Execution,
): Outcome {
  const { accounts, grants, protocolLevel } = catalog;
  const hasLevel2 = protocolLevel.current >= 2;
  const target = new GrantTarget(catalog, accessCheck, path, asked.grantee);
  const { entry, grantee } = target;
  const grant = { ...asked, grantee };
  const earlier = target.grants();
  const replaced =
    kind === 'grant' && hasLevel2 ? replacementWarning(catalog, path, grant) : undefined;
  if (kind === 'grant') grants.put(entry, grant, actor);
  else grants.add(entry, grant, actor);

  // At level 1 an ended grant counts too, since every member must store the answer that release 0.1.0 does.
  const now = hasLevel2 ? accessCheck.localTime : undefined;
  const letsWrite = (one: Grant): boolean =>
    one.access === 'write' && !(now && hasEnded(one, now.localMs));
  const warnings = replaced === undefined ? [] : [replaced];
  const others = othersLike(grant, earlier);
  if (kind === 'addGrant' && others.some((one) => !isTimed(one)))
    warnings.push(
      `${grantee} may still ${grant.access} ${path} at all times. To limit that, revoke the grant that has no times.`,
    );
  const { kind: granteeKind, name } = splitGrantee(grantee);
  if (granteeKind === 'role' && !accounts.hasRole(name))
    warnings.push(
      `Nobody has the role ${name} yet. Give it with "lanstore role add ${name} USER".`,
    );
  else if (grant.access === 'read' && earlier.some(letsWrite))
    warnings.push(`${grantee} keeps its grant to write ${path}. To end that, revoke first.`);
  return warnings.length > 0 ? { warning: warnings.join(' ') } : {};
}

function auditGrant({
  kind,
  path,
  grant,
}: ChangeOf<'grant' | 'addGrant' | 'revokeGrant'>): AuditAction {
  const times = describeSchedule(formatSchedule(grant));
  const detail = detailOf(
    `${grant.grantee} ${grant.access}`,
    times,
    kind === 'addGrant' && 'added',
  );
  return { action: kind === 'revokeGrant' ? 'revoke' : 'grant', path, detail };
}

/** The grants that have this one's grantee and access, and other times. */
function othersLike(grant: Grant, all: Grant[]): Grant[] {
  return all.filter(
    (one) =>
      one.grantee === grant.grantee && one.access === grant.access && !isSameGrant(one, grant),
  );
}

/** The warning for a grant that has yet to be made, if it would replace others. */
export function replacementWarning(
  { tree, grants, accounts }: CatalogTables,
  path: string,
  asked: Grant,
): string | undefined {
  const { kind, name } = splitGrantee(asked.grantee);
  const grantee = kind === 'user' ? `user:${accounts.find(name)?.name ?? name}` : asked.grantee;
  const entry = tree.find(splitPath(path));
  const others = entry ? othersLike({ ...asked, grantee }, grants.on(entry.number)) : [];
  if (others.length === 0) return undefined;
  const advice =
    isTimed(asked) && others.every(isTimed) ? ' To have both, grant that again with --add.' : '';
  return `This replaces the grant that let ${grantee} ${asked.access} ${path} ${describeTimes(others)}.${advice}`;
}
