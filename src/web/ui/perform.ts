import { type ApiInput, type ApiName, type ApiOutput, callApi } from '../api.js';
import { wasAccepted } from './confirm.js';
import { toast } from './toasts.js';

/** Makes a call that the user asked for, and shows those of its warnings that they have not accepted already. */
export async function perform<N extends ApiName>(
  name: N,
  input: ApiInput<N>,
): Promise<ApiOutput<N>> {
  const { result, warnings } = await callApi(name, input);
  for (const warning of warnings) if (!wasAccepted(warning)) toast('warning', warning);
  return result;
}
