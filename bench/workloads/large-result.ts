import { atMost, median } from "../harness/checks.ts";
import { generator, overHttp, overWebSocket, overWire } from "../harness/contenders.ts";
import { compare } from "../harness/rounds.ts";
import { mixedRows } from "../harness/schema.ts";
import type { Workload } from "../harness/types.ts";

export const largeResult: Workload = {
  name: "large-result",
  title: "A large result, through to objects",
  async run(lab) {
    const load = { operation: "mixed", rows: lab.size(100_000, 1000) };
    const postgres = await lab.startPostgres({ schema: mixedRows(load.rows) });
    const broker = await lab.startBroker();
    const [direct, ...ours] = await compare(lab, [
      generator(lab, "pg, direct", overWire("pg", postgres), load),
      generator(lab, "Broker, HTTP", overHttp(broker), load),
      generator(lab, "Broker, WebSocket", overWebSocket(broker), load),
    ]);
    return {
      setup: `${load.rows.toLocaleString("en")} rows of int4, int8, text, bool, float8, numeric, timestamptz and jsonb.`,
      primary: "p50Ms",
      charted: true,
      rows: [...ours, direct],
      checks: ours.map((row) =>
        atMost(`${row.name}: time against pg`, median(row, "p50Ms") / median(direct, "p50Ms"), 1.5),
      ),
    };
  },
};
