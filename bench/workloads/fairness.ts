import { setTimeout as sleep } from "node:timers/promises";
import { atMost, median } from "../harness/checks.ts";
import { generator, overWebSocket } from "../harness/contenders.ts";
import { type Lab, POOL_SIZE } from "../harness/lab.ts";
import { compare } from "../harness/rounds.ts";
import type { Contender, Workload } from "../harness/types.ts";

const QUIET = { loop: "open", rate: 100, operation: "slow", sleepMs: 5 };
const FLOOD = { callers: 64, operation: "slow", sleepMs: 100 };
const HEAD_START_MS = 200;

/** Each case has its own broker, or the quiet baseline would pay for taking backends back from the flood. */
async function twoTenants(lab: Lab, name: string): Promise<Contender[]> {
  const broker = await lab.startBroker({
    backend_caps: { [`127.0.0.1:${lab.postgres.port}`]: POOL_SIZE },
    tenants: lab.tenants(2),
  });
  return [QUIET, FLOOD].map((load, index) =>
    generator(lab, name, overWebSocket(broker, { tokens: [broker.token(`t${index}`)], retries: 0 }), load),
  );
}

export const fairness: Workload = {
  name: "fairness",
  title: "A quiet tenant beside a flood",
  async run(lab) {
    await lab.startPostgres();
    const [alone] = await twoTenants(lab, "Broker, quiet tenant alone");
    const [quiet, flood] = await twoTenants(lab, "Broker, quiet tenant in the flood");
    const run: Contender["run"] = async (seconds) => {
      const [sample] = await Promise.all([
        sleep(HEAD_START_MS).then(() => quiet.run(seconds)),
        flood.run(seconds + HEAD_START_MS / 1000),
      ]);
      return sample;
    };

    const rows = await compare(lab, [alone, { ...quiet, run }], 2);
    return {
      setup:
        `Two tenants share a cap of ${POOL_SIZE} backends. One sends a ${QUIET.sleepMs} ms statement ${QUIET.rate} times ` +
        `a second. The other starts first, with ${FLOOD.callers} callers of a ${FLOOD.sleepMs} ms statement.`,
      primary: "p99Ms",
      rows,
      checks: [atMost("The quiet tenant's p99", median(rows[1], "p99Ms") / median(rows[0], "p99Ms"), 2)],
    };
  },
};
