import { exactly, median } from "../harness/checks.ts";
import { generator, overHttp, overWebSocket } from "../harness/contenders.ts";
import { delayAccuracy, echoThroughDelay, ROUND_TRIP_MS, startDelay } from "../harness/delay.ts";
import { compare } from "../harness/rounds.ts";
import type { Contender, Workload } from "../harness/types.ts";

const TRANSPORTS = { HTTP: overHttp, WebSocket: overWebSocket };
const OPERATIONS = { query: "point", block: "block" };

export const warm: Workload = {
  name: "warm",
  title: "Warm query and warm block",
  async run(lab) {
    await lab.startPostgres();
    const broker = await lab.startBroker();
    const contenders = [await echoThroughDelay(lab)];

    for (const [transport, over] of Object.entries(TRANSPORTS)) {
      for (const [kind, operation] of Object.entries(OPERATIONS)) {
        const delay = await startDelay(lab, broker.port);
        const target = over(broker, { url: `http://127.0.0.1:${delay.port}` });
        const caller = generator(lab, `Broker, ${transport}, ${kind}`, target, { operation });
        // Opens the connection, whose handshake is not to be counted.
        await caller.run(0);
        const run: Contender["run"] = async (seconds) => {
          const before = delay.roundTrips;
          const sample = await caller.run(seconds);
          return { ...sample, roundTrips: (delay.roundTrips - before) / sample.count };
        };
        contenders.push({ ...caller, run });
      }
    }

    const [echo, ...ours] = await compare(lab, contenders, 0.25);
    return {
      setup: `One caller on an open connection. A relay with a ${ROUND_TRIP_MS} ms round trip counts the trips.`,
      primary: "p50Ms",
      rows: [...ours, echo],
      checks: [
        ...ours.map((row) => exactly(`${row.name}: round trips`, median(row, "roundTrips"), 1)),
        delayAccuracy(echo),
      ],
    };
  },
};
