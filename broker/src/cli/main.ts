#!/usr/bin/env node
import { readFileSync } from "node:fs";
import { didYouMean } from "../config/near-miss.ts";
import { messageOf } from "../errors.ts";
import { commandHelp, overallHelp, parseArguments, UsageError } from "./arguments.ts";
import { COMMANDS } from "./commands.ts";
import { exitOnceFlushed, tuneHeap } from "./process.ts";
import { unusedFileNotes } from "./unused-files.ts";

const EXIT_FAILURE = 1;
const EXIT_USAGE = 2;

tuneHeap();

async function main([name = "--help", ...rest]: string[]): Promise<void> {
  if (name === "--version" || name === "-v") return console.log(version());
  if (name === "help" && rest.length > 0) return main([rest[0], "--help"]);
  if (["--help", "-h", "help"].includes(name)) return console.log(overallHelp(COMMANDS));
  if (!Object.hasOwn(COMMANDS, name)) {
    const hint = didYouMean(name, Object.keys(COMMANDS)) || "; `broker --help` lists the commands";
    throw new UsageError(`${JSON.stringify(name)} is not a command${hint}`);
  }
  const command = COMMANDS[name];
  if (rest.includes("--help") || rest.includes("-h"))
    return console.log(commandHelp(`broker ${name}`, command));
  const args = parseArguments(name, command, rest);
  for (const note of unusedFileNotes(name, args.options)) console.error(`broker: ${note}`);
  await command.run(args);
}

function version(): string {
  return JSON.parse(readFileSync(new URL("../../../package.json", import.meta.url), "utf8")).version;
}

try {
  await main(process.argv.slice(2));
} catch (error) {
  console.error(`broker: ${messageOf(error)}`);
  process.exitCode = error instanceof UsageError ? EXIT_USAGE : EXIT_FAILURE;
}

await exitOnceFlushed();
