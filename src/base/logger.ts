type Write = (facts: Record<string, unknown>, message: string) => void;

/** The part of pino that we use. Facts never include keys, invites or tickets. */
export interface Logger {
  debug: Write;
  info: Write;
  warn: Write;
  error: Write;
}
