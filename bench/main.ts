import { Lab, Skip } from "./harness/lab.ts";
import { readOptions } from "./harness/options.ts";
import type { Result } from "./harness/types.ts";
import { describeMachine, machineSentence } from "./report/machine.ts";
import { save } from "./report/save.ts";
import { resultTables, targetTable, toText } from "./report/tables.ts";

const options = readOptions(process.argv.slice(2));
const machine = describeMachine();
const results: Record<string, Result> = {};
const unmeasured: string[] = [];

console.log(machineSentence(machine));
if (options.smoke) console.log("Smoke run: the figures and verdicts mean nothing.");

for (const workload of options.workloads) {
  const { name, title } = workload;
  const startMs = performance.now();
  const lab = new Lab(name, options);
  console.log(`\n== ${name}: ${title}`);
  try {
    const findings = await workload.run(lab);
    const { rounds, seconds } = options;
    const result = { title, ...findings, rounds, seconds, machine, versions: lab.versions };
    results[name] = result;
    console.log([result.setup, ...resultTables(result).map(toText)].join("\n\n"));
    if (options.save) save({ [name]: result });
  } catch (error) {
    if (error instanceof Skip) {
      console.log(`Skipped: ${error.message}`);
      unmeasured.push(`${name} was skipped: ${error.message}`);
    } else {
      console.error(error);
      unmeasured.push(`${name} FAILED; see above.`);
      process.exitCode = 1;
    }
  } finally {
    await lab.close();
  }
  console.log(`(${Math.round((performance.now() - startMs) / 1000)} s)`);
}

if (Object.keys(results).length > 1) console.log(`\n== Targets\n${toText(targetTable(results))}`);
for (const line of unmeasured) console.log(line);
