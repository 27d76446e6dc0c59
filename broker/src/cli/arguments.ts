import { parseArgs } from "node:util";
import { didYouMean } from "../config/near-miss.ts";

export interface Option {
  /** What the help calls its value. An option without one is a switch. */
  readonly value?: string;
  readonly help: string;
}

export interface Arguments {
  readonly options: Readonly<Record<string, string | undefined>>;
  readonly switches: ReadonlySet<string>;
  readonly positionals: readonly string[];
}

export interface Command {
  readonly summary: string;
  /** All are required. */
  readonly positionals?: readonly string[];
  readonly options: Readonly<Record<string, Option>>;
  /** The process ends when this settles; a rejection is printed and gives a failing exit code. */
  run(args: Arguments): Promise<void>;
}

export class UsageError extends Error {}

/** `invocation` is what the user types before the options. */
export function parseArguments(
  name: string,
  command: Command,
  args: readonly string[],
  invocation = `broker ${name}`,
): Arguments {
  const types = Object.entries(command.options).map(([option, { value }]) => [
    option,
    { type: value ? "string" : "boolean" },
  ]);
  const { tokens, positionals } = parseArgs({
    args: [...args],
    options: Object.fromEntries(types),
    strict: false,
    tokens: true,
  });
  const seeHelp = `; see \`${invocation} --help\``;
  const options: Record<string, string> = {};
  const switches = new Set<string>();

  for (const token of tokens) {
    if (token.kind !== "option") continue;
    if (!Object.hasOwn(command.options, token.name)) {
      const known = Object.keys(command.options).map((option) => `--${option}`);
      throw new UsageError(
        `${name} has no option ${token.rawName}${didYouMean(token.rawName, known) || seeHelp}`,
      );
    }
    if (!command.options[token.name].value) {
      if (token.value !== undefined) throw new UsageError(`${token.rawName} takes no value`);
      switches.add(token.name);
    } else if (!token.value || (!token.inlineValue && token.value.startsWith("--"))) {
      throw new UsageError(`${token.rawName} needs a value${seeHelp}`);
    } else if (token.name in options) {
      throw new UsageError(`${token.rawName} was given twice`);
    } else {
      options[token.name] = token.value;
    }
  }

  const expected = command.positionals ?? [];
  if (positionals.length !== expected.length) {
    throw new UsageError(`${name} takes ${expected.join(" and ") || "only options"}${seeHelp}`);
  }
  return { options, switches, positionals };
}

export function overallHelp(commands: Readonly<Record<string, Command>>): string {
  const rows = Object.entries(commands).map(([name, { summary }]) => [name, summary]);
  return `Usage: broker COMMAND [OPTIONS]

Warm, pooled Postgres connections for serverless functions.

${columns(rows)}

\`broker COMMAND --help\` lists a command's options, and \`broker --version\` prints the version.`;
}

export function commandHelp(invocation: string, { summary, positionals = [], options }: Command): string {
  const rows = Object.entries(options).map(([option, { value = "", help }]) => [
    `--${option} ${value}`,
    help,
  ]);
  return `Usage: ${[invocation, ...positionals].join(" ")} [OPTIONS]\n\n${summary}.\n\n${columns(rows)}`;
}

export function columns(rows: readonly (readonly string[])[]): string {
  const width = Math.max(...rows.map(([label]) => label.length));
  return rows.map(([label, text]) => `  ${label.padEnd(width)}  ${text}`).join("\n");
}
