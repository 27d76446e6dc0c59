import { atMost, lowest, median } from "../harness/checks.ts";
import { generator, overHttp, overWebSocket, overWire } from "../harness/contenders.ts";
import { compare } from "../harness/rounds.ts";
import type { Workload } from "../harness/types.ts";
import { requirePgBouncer, startPgBouncer } from "../peers/pgbouncer.ts";

export const oneCaller: Workload = {
  name: "one-caller",
  title: "One caller, point select",
  async run(lab) {
    requirePgBouncer(lab);
    await lab.startPostgres();
    const broker = await lab.startBroker();
    const pgbouncer = await startPgBouncer(lab);
    const contenders = [
      generator(lab, "Broker, WebSocket", overWebSocket(broker), {}),
      generator(lab, "Broker, HTTP", overHttp(broker), {}),
      generator(lab, "postgres, PgBouncer", overWire("postgres", pgbouncer), {}),
      generator(lab, "pg, PgBouncer", overWire("pg", pgbouncer), {}),
    ];
    const rows = await compare(lab, contenders, 0.5);
    const [socket, , ...peers] = rows;
    const addedMs = median(socket, "p50Ms") - lowest(peers, "p50Ms");
    return {
      setup: "One request at a time on an open connection, with no delay. HTTP goes through Node's `fetch`.",
      primary: "p50Ms",
      charted: true,
      rows,
      checks: [atMost("p50 over WebSocket beyond the fastest peer's", addedMs, 0.2, " ms")],
    };
  },
};
