import { atLeast, throughputRatio } from "../harness/checks.ts";
import { generator, overWebSocket, throughPgBouncer } from "../harness/contenders.ts";
import { POOL_SIZE } from "../harness/lab.ts";
import { compare } from "../harness/rounds.ts";
import type { Workload } from "../harness/types.ts";
import { requirePgBouncer, startPgBouncer } from "../peers/pgbouncer.ts";

export const pointWs: Workload = {
  name: "point-ws",
  title: "Point select, client over WebSocket",
  async run(lab) {
    requirePgBouncer(lab);
    await lab.startPostgres();
    const load = { callers: lab.size(64, 4) };
    const pgbouncer = await startPgBouncer(lab);
    const rows = await compare(lab, [
      generator(lab, "Broker, WebSocket", overWebSocket(await lab.startBroker()), load),
      ...(await throughPgBouncer(lab, "postgres", pgbouncer, load)),
      ...(await throughPgBouncer(lab, "pg", pgbouncer, load)),
    ]);
    const [ours, ...peers] = rows;
    const unshared = peers.filter(({ name }) => !name.includes("pipelined"));
    return {
      setup: `${load.callers} callers in one process, ${POOL_SIZE} backends. The broker's callers share one socket.`,
      primary: "perSecond",
      charted: true,
      rows,
      checks: [
        atLeast("Throughput against the fastest peer", throughputRatio(ours, peers), 1.25),
        atLeast("Throughput against a connection per caller", throughputRatio(ours, unshared), 1.25),
      ],
    };
  },
};
