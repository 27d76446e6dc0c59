import { atMost, median } from "../harness/checks.ts";
import { generator, overHttp, overWebSocket } from "../harness/contenders.ts";
import { summarise } from "../harness/rounds.ts";
import type { Row, Workload } from "../harness/types.ts";
import { peakRssMb, resetPeakRss, rssMb } from "../harness/usage.ts";

const TRANSPORTS = { HTTP: overHttp, WebSocket: overWebSocket };

export const stream: Workload = {
  name: "stream",
  title: "Streaming to a slow reader",
  async run(lab) {
    await lab.startPostgres();
    const megabytes = lab.size(1000, 5);
    const load = { loop: "slow-reader", megabytes, megabytesPerSecond: 80, stallMs: lab.size(2000, 100) };
    const rows: Row[] = [];

    for (const [transport, over] of Object.entries(TRANSPORTS)) {
      const broker = await lab.startBroker({
        tenants: lab.tenants(1, { limits: { statement_timeout: "60s" } }),
      });
      // One query only: a real warm-up would grow the heap, and hide that growth from the measurement.
      await generator(lab, "First query", over(broker), {}).run(0);
      const beforeMb = rssMb(broker.pid);
      resetPeakRss(broker.pid);
      const { elapsedMs } = await generator(lab, transport, over(broker), load).run(0);
      const peakMb = peakRssMb(broker.pid);
      const sample = { addedRssMb: peakMb - beforeMb, peakRssMb: peakMb, elapsedMs };
      rows.push(summarise(`Broker, ${transport}`, [sample]));
    }
    return {
      setup:
        `${megabytes.toLocaleString("en")} MB, once, from a new broker with a \`statement_timeout\` of 60 s. The reader ` +
        `stops for ${load.stallMs / 1000} s and then takes at most ${load.megabytesPerSecond} MB a second.`,
      primary: "addedRssMb",
      rows,
      checks: rows.map((row) => atMost(`${row.name}: RSS added`, median(row, "addedRssMb"), 64, " MB")),
    };
  },
};
