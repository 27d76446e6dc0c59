import pino from "pino";
import type { LogConfig } from "./config/types.ts";

export type Logger = pino.Logger;

const COLORS: Readonly<Record<string, number>> = { debug: 90, info: 32, warn: 33, error: 31, fatal: 31 };

/** What a terminal or a log viewer would act on: controls, line separators and direction overrides. */
const UNPRINTABLE = /[\p{Cc}\p{Zl}\p{Zp}\p{Bidi_Control}]/gu;

/** Lines are dropped while this much waits for a reader of stderr. */
const MAX_UNREAD_BYTES = 1024 * 1024;

/** Writes one line per event to stderr. */
export function createLogger(config: LogConfig): Logger {
  const terminal = process.stderr.isTTY === true;
  const pretty = config.format === "pretty" || (config.format === "auto" && terminal);
  const colored = terminal && process.stderr.hasColors();
  // Losing the log's reader must not end the broker.
  process.stderr.on("error", () => {});
  let dropped = 0;
  const reportDropped = (): void => {
    const lines = dropped;
    dropped = 0;
    logger.error({ lines }, "log lines were dropped, because stderr was not being read");
  };
  const write = (json: string): void => {
    if (process.stderr.writableLength < MAX_UNREAD_BYTES)
      process.stderr.write(`${pretty ? readable(json, colored) : printable(json.trimEnd())}\n`);
    else if (dropped++ === 0) process.stderr.once("drain", reportDropped);
  };
  const logger: Logger = pino(
    {
      level: config.level,
      base: undefined,
      timestamp: pino.stdTimeFunctions.isoTime,
      formatters: { level: (level) => ({ level }) },
    },
    { write },
  );
  return logger;
}

/** Logs a line from another process's stderr. One that is not from its logger is most likely part of a crash. */
export function passOn(log: Logger, line: string, fields: object): void {
  let event: unknown;
  try {
    event = JSON.parse(line);
  } catch {}
  if (event instanceof Object && "level" in event)
    Reflect.get(log, pino.symbols.streamSym).write(JSON.stringify({ ...event, ...fields }));
  else if (line.trim() !== "") log.error(fields, line);
}

/** Uses JSON's escapes, so that a line of JSON keeps its meaning. */
export function printable(text: string): string {
  return text.replace(
    UNPRINTABLE,
    (character) => `\\u${character.charCodeAt(0).toString(16).padStart(4, "0")}`,
  );
}

function readable(json: string, colored: boolean): string {
  const { time, level, msg = "", ...fields } = JSON.parse(json);
  const label = String(level).toUpperCase().padEnd(5);
  const details = Object.entries(fields).map(([key, value]) => {
    const bare = typeof value === "string" && /^[^\s"=]+$/.test(value);
    return ` ${key}=${bare ? value : JSON.stringify(value)}`;
  });
  const clock = new Date(time).toTimeString().slice(0, "00:00:00".length);
  const shownLabel = colored ? `\x1b[${COLORS[level]}m${label}\x1b[0m` : label;
  return `${clock} ${shownLabel} ${printable(msg + details.join(""))}`;
}
