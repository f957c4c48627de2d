import { type DestinationStream, pino } from 'pino';
import type { Logger } from '../../base/logger.js';
import { printable } from './output.js';
import type { LogFormat, LogLevel } from '../options/serve-flags.js';

/** A safety net: no call logs these. */
const SECRET_FIELDS = ['seed', 'secret', 'invite', 'join', 'ticket', 'token'];

/** Logs to stderr: as text on a terminal, and otherwise as a line of JSON an event. */
export async function createLogger(
  level: LogLevel = 'info',
  format: LogFormat = process.stderr.isTTY ? 'text' : 'json',
): Promise<Logger> {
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
