/** The dashboard's client of the gateway's API, typed from the gateway's own table of calls. It keeps no state. */
import type { ApiAnswer, ApiInput, ApiName, ApiOutput } from '../gateway/api/api.js';

export type { ApiInput, ApiName, ApiOutput };
export type Status = ApiOutput<'status'>;
export type MachineJson = Status['nodes'][number];
export type Report = ApiOutput<'availability'>;
export type Policy = ApiOutput<'policy'>;
export type Me = ApiOutput<'me'>;
export type UserJson = ApiOutput<'users'>[number];
export type Item = ApiOutput<'list'>['folder'];

export const NO_GATEWAY = 'The gateway does not answer. Is its machine on?';

/** The gateway has answered with an error status. */
export class GatewayError extends Error {
  constructor(
    readonly status: number,
    body: string,
  ) {
    // The body of a 423 is WebDAV's XML, which is not fit to show.
    super(status === 423 ? 'It is locked by a program that has it open.' : body.trim());
  }
}

export function hasStatus(error: unknown, ...statuses: number[]): boolean {
  return error instanceof GatewayError && statuses.includes(error.status);
}

/** Fetches, and fails with the gateway's own message. A 401 also sends the browser to the sign-in form. */
export async function request(url: string, init: RequestInit): Promise<Response> {
  const response = await fetch(url, init).catch(() => {
    throw new Error(NO_GATEWAY);
  });
  if (response.status === 401) location.assign('/login');
  if (response.ok) return response;
  throw new GatewayError(response.status, await response.text());
}

export async function callApi<N extends ApiName>(
  name: N,
  input: ApiInput<N>,
  signal?: AbortSignal,
): Promise<ApiAnswer<N>> {
  const response = await request(`/api/${name}`, {
    method: 'POST',
    headers: { 'content-type': 'application/json' },
    body: JSON.stringify(input),
    signal,
  });
  return (await response.json()) as ApiAnswer<N>;
}
