import pino from "pino";
import type { LogConfig } from "./config/types.ts";

export type Logger = pino.Logger;

const COLORS: Readonly<Record<string, number>> = { debug: 90, info: 32, warn: 33, error: 31, fatal: 31 };

/** What a terminal or a log viewer would act on: controls, line separators and direction overrides. */
const UNPRINTABLE = /[\p{Cc}\p{Zl}\p{Zp}\p{Bidi_Control}]/gu;

/** Writes one line per event to stderr. */
export function createLogger(config: LogConfig): Logger {
  const terminal = process.stderr.isTTY === true;
  const pretty = config.format === "pretty" || (config.format === "auto" && terminal);
  const colored = terminal && process.stderr.hasColors();
  // Losing the log's reader must not end the broker.
  process.stderr.on("error", () => {});
  return pino(
    {
      level: config.level,
      base: undefined,
      timestamp: pino.stdTimeFunctions.isoTime,
      formatters: { level: (level) => ({ level }) },
    },
    {
      write: (json) =>
        process.stderr.write(`${pretty ? readable(json, colored) : printable(json.trimEnd())}\n`),
    },
  );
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
