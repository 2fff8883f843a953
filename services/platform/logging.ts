import pino, { type Logger } from "pino";

export type { Logger };

/** JSON lines on standard error. */
export function createLogger(service: string): Logger {
  const level = process.env.ESPALIER_LOG_LEVEL || "info";
  return pino({ name: service, level }, pino.destination({ dest: 2, sync: true }));
}
