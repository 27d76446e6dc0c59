import { existsSync, mkdirSync, readFileSync, writeFileSync } from "node:fs";
import { dirname, join } from "node:path";
import { ROOT } from "../../test/support/broker.ts";
import type { Result } from "../harness/types.ts";
import { WORKLOADS } from "../workloads/index.ts";
import { drawChart } from "./chart.ts";
import { listVersions, machineSentence } from "./machine.ts";
import { resultTables, targetTable, toMarkdown } from "./tables.ts";

type Results = Record<string, Result>;

function fillBetweenMarkers(page: string, name: string, paragraphs: string[]): string {
  const [opening, closing] = [`<!-- bench:${name} -->`, `<!-- /bench:${name} -->`];
  const [start, end] = [page.indexOf(opening), page.indexOf(closing)];
  if (start === -1 || end < start) throw new Error(`docs/performance.md lacks ${opening} ... ${closing}`);
  return [page.slice(0, start) + opening, ...paragraphs, page.slice(end)].join("\n\n");
}

/** Results saved at different times may come from different machines, and then each is named. */
function machines(results: Results): string[] {
  const groups = Map.groupBy(Object.keys(results), (name) => machineSentence(results[name].machine));
  return [...groups].map(([sentence, names]) =>
    groups.size === 1 ? `Measured on ${sentence}` : `Measured on ${sentence} (${names.join(", ")})`,
  );
}

function section([name, result]: [string, Result]): string[] {
  const command = `npm run bench -- ${name} --rounds ${result.rounds} --seconds ${result.seconds}`;
  const [figures] = resultTables(result);
  return [
    `### ${result.title}`,
    result.setup,
    toMarkdown(figures),
    `\`${command}\`; ${listVersions(result.versions)}.`,
  ];
}

function write(file: string, text: string): void {
  mkdirSync(dirname(file), { recursive: true });
  writeFileSync(file, text);
}

/** Merges into the saved results, and regenerates everything that shows them. */
export function save(fresh: Results, root = ROOT): void {
  const [resultsFile, pageFile] = [join(root, "bench/results.json"), join(root, "docs/performance.md")];
  const merged = { ...(existsSync(resultsFile) && JSON.parse(readFileSync(resultsFile, "utf8"))), ...fresh };
  const results: Results = Object.fromEntries(
    WORKLOADS.filter(({ name }) => merged[name]).map(({ name }) => [name, merged[name]]),
  );
  const rounded = (_: string, value: unknown) =>
    typeof value === "number" ? Number(value.toPrecision(6)) : value;
  write(resultsFile, `${JSON.stringify(results, rounded, 2)}\n`);
  write(join(root, "docs/images/performance.svg"), drawChart(Object.values(results)));

  let page = readFileSync(pageFile, "utf8");
  page = fillBetweenMarkers(page, "summary", [
    "![The broker and its peers, by workload](images/performance.svg)",
    ...machines(results),
    toMarkdown(targetTable(results)),
  ]);
  page = fillBetweenMarkers(page, "figures", Object.entries(results).flatMap(section));
  write(pageFile, page);
}
