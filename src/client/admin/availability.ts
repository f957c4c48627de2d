/** Folder policies, and the report on when files can be read. All of it needs protocol level 2. */
import { hasCode, LanStoreError } from '../../base/errors.js';
import { normalizePath } from '../../base/paths.js';
import {
  type Available,
  parseAvailable,
  parseMargin,
} from '../../base/values/availability-values.js';
import type {
  AvailabilityReport,
  FolderPolicy,
  PolicyPreview,
} from '../../protocol/availability.js';
import type { Backend } from '../backend/backend.js';
import { pathFor } from '../backend/resolve.js';

/** The policy that a folder is to have. It needs at least one of the two. */
export interface PolicyOptions {
  /** When the files are to be readable. By default that stays as it is for the folder now. */
  available?: Available | undefined;
  /** The fewest failures that a write there must survive, from 1 to 6. By default the cluster chooses. */
  margin?: number | undefined;
}

function checkPolicy({ available, margin }: PolicyOptions): PolicyOptions {
  if (available === undefined && margin === undefined)
    throw new LanStoreError('invalid-argument', 'A policy needs "available", "margin" or both.');
  return {
    available: available === undefined ? undefined : parseAvailable(available),
    margin: margin === undefined ? undefined : parseMargin(String(margin)),
  };
}

/** Explains the refusal of a call that a node of release 0.1 lacks. */
function explainOldNode(error: unknown): never {
  if (!hasCode(error, 'newer-format')) throw error;
  throw new LanStoreError(
    'newer-format',
    'The node that answers runs an older release, which has no folder policies and no report on availability. Upgrade LanStore on all nodes.',
    { cause: error },
  );
}

/** Makes a call about a path as the user typed it. */
function callAt<T>(
  backend: Backend,
  typed: string,
  signal: AbortSignal | undefined,
  call: (path: string, within: AbortSignal) => Promise<T>,
): Promise<T> {
  return backend.session.within(signal, async (within) => {
    const path = normalizePath(await pathFor(backend, typed, within));
    return call(path, within).catch(explainOldNode);
  });
}

/** Without `policy`, tells what it costs to take the folder's own policy away. */
export async function previewPolicy(
  backend: Backend,
  typed: string,
  policy: PolicyOptions | undefined,
  signal: AbortSignal | undefined,
): Promise<PolicyPreview> {
  const wanted = policy && checkPolicy(policy);
  const { preview } = await callAt(backend, typed, signal, (path, within) =>
    backend.session.link.askLeader('previewPolicy', { path, wanted }, within),
  );
  return preview;
}

/** Without `policy`, takes the folder's own policy away. */
export async function changePolicy(
  backend: Backend,
  typed: string,
  policy: PolicyOptions | undefined,
  signal: AbortSignal | undefined,
): Promise<PolicyPreview> {
  const wanted = policy && checkPolicy(policy);
  const { preview } = await callAt(backend, typed, signal, (path, within) =>
    backend.session.link.change('setPolicy', { path, wanted }, within),
  );
  for (const warning of preview.warnings) backend.session.warn(warning);
  return preview;
}

export async function getPolicy(
  backend: Backend,
  typed: string,
  signal: AbortSignal | undefined,
): Promise<FolderPolicy> {
  const { policy } = await callAt(backend, typed, signal, (path, within) =>
    backend.session.link.lookup('getPolicy', { path }, within),
  );
  return policy;
}

export async function listPolicies(
  { session }: Backend,
  signal: AbortSignal | undefined,
): Promise<FolderPolicy[]> {
  return (await session.lookup('listPolicies', {}, signal).catch(explainOldNode)).policies;
}

export async function readAvailability(
  backend: Backend,
  typed: string,
  signal: AbortSignal | undefined,
): Promise<AvailabilityReport> {
  const { report } = await callAt(backend, typed, signal, (path, within) =>
    backend.session.link.lookup('availability', { path }, within),
  );
  return report;
}
