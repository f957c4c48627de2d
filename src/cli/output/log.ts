import type { DestinationStream } from 'pino';
import type { Logger } from '../../base/logger.js';
import { printable } from './output.js';

export const LOG_LEVELS = ['debug', 'info', 'warn', 'error'] as const;
export const LOG_FORMATS = ['text', 'json'] as const;
export type LogLevel = (typeof LOG_LEVELS)[number];
export type LogFormat = (typeof LOG_FORMATS)[number];

/** Fields that are redacted as a safety net. No call is meant to log them. */
const SECRET_FIELDS = ['seed', 'secret', 'invite', 'join', 'ticket', 'token'];

/** Logs to stderr: as text on a terminal, and otherwise as a line of JSON an event. */
export async function createLogger(
  level: LogLevel = 'info',
  format: LogFormat = process.stderr.isTTY ? 'text' : 'json',
): Promise<Logger> {
  // Loaded here, so that the commands that never log start faster.
  const { pino } = await import('pino');
  const logger: Logger = pino(
    {
      level,
      base: null,
      timestamp: pino.stdTimeFunctions.isoTime,
      formatters: { level: (label) => ({ level: label }) },
      redact: SECRET_FIELDS,
    },
    format === 'json' ? process.stderr : await textDestination(),
  );
  return logger;
}

async function textDestination(): Promise<DestinationStream> {
  const { prettyFactory } = await import('pino-pretty');
  const pretty = prettyFactory({
    colorize: false,
    singleLine: true,
    translateTime: 'SYS:yyyy-mm-dd HH:MM:ss',
  });
  return { write: (line) => void process.stderr.write(`${printable(pretty(line).trimEnd())}\n`) };
}
