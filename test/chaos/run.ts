import { randomInt } from "node:crypto";
import { parseArgs } from "node:util";
import { PLANTS, runChaos } from "./chaos.ts";

const USAGE = `usage: node test/chaos/run.ts [--seconds N] [--seed S] [--workers N] [--plant ${Object.keys(PLANTS).join("|")}]...`;
const EXAMPLES_SHOWN = 5;

const { values } = parseArgs({
  options: {
    seconds: { type: "string", default: "300" },
    seed: { type: "string", default: String(randomInt(2 ** 31)) },
    workers: { type: "string", default: "1" },
    plant: { type: "string", multiple: true, default: [] },
  },
});
const seconds = Number(values.seconds);
if (!Number.isFinite(seconds) || !values.plant.every((name) => Object.hasOwn(PLANTS, name))) {
  console.error(USAGE);
  process.exit(2);
}

console.log(`seed ${values.seed}, ${seconds} s`);
const { violations, ...summary } = await runChaos({ ...values, seconds, log: console.log });
console.log(summary);
for (const [kind, details] of violations)
  console.log(`VIOLATION ${kind} (${details.length}):\n  ${details.slice(0, EXAMPLES_SHOWN).join("\n  ")}`);
if (violations.size === 0) console.log("Every check held.");
process.exitCode = violations.size === 0 ? 0 : 1;
