import { atLeast, ratio } from "../harness/checks.ts";
import { type Lab, POOL_SIZE } from "../harness/lab.ts";
import { compare } from "../harness/rounds.ts";
import type { Contender, Findings, Workload } from "../harness/types.ts";
import { POINT_SELECT, type Select, wrk } from "../peers/wrk.ts";

/** Each worker compiles its own code, on cores that are already full. */
const EXTRA_WARM_UP_ROUNDS = 10;

const PAGE_COUNT = 100;
const LINE = '<li><a href="/items/12345" class="item">An item of the shop</a></li>\n';
const LINES = 3000;
/** Not compressed, so that Postgres has little to do. */
const PAGES = `
  create table pages (id int primary key, html text);
  alter table pages alter html set storage external;
  insert into pages select id, 'page ' || id || repeat('${LINE}', ${LINES}) from generate_series(1, ${PAGE_COUNT}) id`;
const PAGE_SELECT: Select = {
  SQL: "select id, html from pages where id = $1",
  ROW_COUNT: PAGE_COUNT,
  LEAST_BYTES: LINE.length * LINES,
};

async function oneAgainstTwo(
  lab: Lab,
  select: Select,
  connections: number,
  least: number,
): Promise<Findings> {
  const contenders: Contender[] = [];
  for (const workers of [1, 2]) {
    const broker = await lab.startBroker({ server: { workers } });
    const name = `Broker, ${workers === 1 ? "1 worker" : `${workers} workers`}`;
    const contender = wrk(name, broker, broker.token(), connections, select);
    if (!lab.options.smoke) await contender.run(lab.options.seconds * EXTRA_WARM_UP_ROUNDS);
    contenders.push(contender);
  }
  const [one, two] = await compare(lab, contenders);
  return {
    setup: `wrk with ${connections} connections, ${POOL_SIZE} backends in all, after ${EXTRA_WARM_UP_ROUNDS} more rounds of warm-up.`,
    primary: "perSecond",
    rows: [one, two],
    checks: [atLeast("Throughput of 2 workers against 1", ratio(two, one, "perSecond"), least)],
  };
}

export const workersResults: Workload = {
  name: "workers-results",
  title: `Workers, results of ${Math.round(PAGE_SELECT.LEAST_BYTES / 1000)} KB of HTML`,
  async run(lab) {
    lab.requireTool("wrk");
    await lab.startPostgres({ schema: PAGES });
    return oneAgainstTwo(lab, PAGE_SELECT, lab.size(16, 4), 1.5);
  },
};

export const workersPoint: Workload = {
  name: "workers-point",
  title: "Workers, point select over HTTP",
  async run(lab) {
    lab.requireTool("wrk");
    await lab.startPostgres();
    return oneAgainstTwo(lab, POINT_SELECT, lab.size(64, 4), 0.95);
  },
};
