/** The failures that a write must survive, by the policies of the paths that it changes. */
import { splitPath } from '../../base/paths.js';
import type { Catalog } from '../../catalog/catalog.js';
import { DEFAULT_POLICY, type StoragePolicy } from '../../protocol/availability.js';
import type { Command } from '../../protocol/commands.js';
import type { Operation } from '../../protocol/operations.js';

/** A write gets the `full` margin if enough machines are up, and is refused if there are too few for the `least`. */
export interface Margins {
  full: number;
  least: number;
}

export function marginsOf({ margin }: Pick<Catalog, 'margin'>, policy: StoragePolicy): Margins {
  const full = Math.max(margin, policy.margin);
  return { full, least: policy.available === 'always' ? policy.margin : full };
}

/** The highest margins that any part of a command asks for. */
export function marginsFor(catalog: Catalog, command: Command): Margins {
  const { policies, margin } = catalog;
  if (command.kind !== 'publish' || policies.isEmpty) return { full: margin, least: margin };
  const all = command.operations
    .flatMap((operation) => policiesFor(catalog, operation))
    .map((policy) => marginsOf({ margin }, policy));
  // The end of an upload has no operations, and must not wait for more members than any of its files did.
  if (all.length === 0)
    return { full: margin, least: Math.min(margin, ...policies.always().map((one) => one.margin)) };
  return {
    full: Math.max(...all.map(({ full }) => full)),
    least: Math.max(...all.map(({ least }) => least)),
  };
}

/** An operation that names an entry follows it to where it is now, so the policy there counts too. */
function policiesFor({ policies, tree }: Catalog, operation: Operation): StoragePolicy[] {
  const paths = operation.kind === 'move' ? [operation.path, operation.to] : [operation.path];
  const ids = [operation.guard?.entry, 'entry' in operation ? operation.entry : undefined];
  const entries = ids.flatMap((id) => (id && tree.numberOf(id)) ?? []);
  return [
    ...paths.map((path) => policies.at(namesOrRoot(path))),
    ...entries.map((entry) => policies.above(entry) ?? DEFAULT_POLICY),
  ];
}

/** A path that is not valid is refused when its operation is applied, and must not fail the others before that. */
export function namesOrRoot(path: string): string[] {
  try {
    return splitPath(path);
  } catch {
    return [];
  }
}
