/** Parses the If header of RFC 4918, section 10.4. */
import { HttpError } from '../http/http-error.js';

/** Each list costs lookups in the cluster. */
const MAX_LISTS = 64;
const PART = /\s*(?:<([^>]*)>|\[\s*((?:W\/)?"[^"]*")\s*\]|(not)\b|([()]))\s*/iy;

export interface Condition {
  isNegated: boolean;
  token?: string | undefined;
  etag?: string | undefined;
}

/**
 * The header is satisfied if all conditions of any one list are. A list without a URL is about the request's own URL.
 */
export interface ConditionList {
  url: string | undefined;
  conditions: Condition[];
}

export function parseIf(header: string): ConditionList[] {
  const lists: ConditionList[] = [];
  const malformed = new HttpError(400, 'The If header is malformed.');
  let url: string | undefined = undefined;
  let open: Condition[] | undefined = undefined;
  let isNegated: boolean = false;
  for (PART.lastIndex = 0; PART.lastIndex < header.length;) {
    const part = PART.exec(header);
    if (!part) throw malformed;
    const [, coded, etag, not, bracket] = part;
    if (!open && coded !== undefined) url = coded;
    else if (!open && bracket === '(') open = [];
    else if (!open || bracket === '(' || lists.length === MAX_LISTS) throw malformed;
    else if (bracket) {
      if (open.length === 0 || isNegated) throw malformed;
      lists.push({ url, conditions: open });
      open = undefined;
    } else if (not) isNegated = true;
    else {
      open.push({ isNegated, token: coded, etag });
      isNegated = false;
    }
  }
  if (open ?? lists.length === 0) throw malformed;
  return lists;
}
