/** What each kind of `changeAccess` declares, and the wording that the kinds share. */
import { shellWord } from '../../base/text.js';
import type { AccessChange, ChangeOf } from '../../protocol/access-records.js';
import type { CatalogTables } from '../tables.js';
import type { AuditAction } from '../users/audit.js';
import type { CommandRule } from './command-rule.js';

export interface AccessChangeRule<C = AccessChange> extends Pick<
  CommandRule<C>,
  'isAdminOnly' | 'apply'
> {
  /** The protocol level that brought this kind. */
  level: number;
  /** `number` names the invite or token of the outcome, as in "number 7". It is false if there is none. */
  audit(change: C, number: string | false): AuditAction;
}

export type AccessChangeTable = { [K in AccessChange['kind']]: AccessChangeRule<ChangeOf<K>> };

/** Joins the parts of an audit line's detail, without those that are missing. */
export function detailOf(...parts: (string | false | undefined)[]): string {
  return parts.filter(Boolean).join(', ');
}

/**
 * Quotes a word of a command in a message. At level 1 it stays bare, since every member must word it as release 0.1.0
 * does.
 */
export function quoted(word: string, { protocolLevel }: CatalogTables): string {
  return protocolLevel.current >= 2 ? shellWord(word) : word;
}
