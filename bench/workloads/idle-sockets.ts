import assert from "node:assert/strict";
import { readFileSync } from "node:fs";
import { atMost, exactly } from "../harness/checks.ts";
import { generator, overWebSocket } from "../harness/contenders.ts";
import { Skip } from "../harness/lab.ts";
import { summarise } from "../harness/rounds.ts";
import type { Workload } from "../harness/types.ts";
import { peakRssMb, rssMb } from "../harness/usage.ts";

const SPARE_FILES = 200;

export const idleSockets: Workload = {
  name: "idle-sockets",
  title: "Idle authenticated sockets",
  async run(lab) {
    const sockets = lab.size(10_000, 50);
    const fileLimit = Number(/Max open files\s+(\d+)/.exec(readFileSync("/proc/self/limits", "utf8"))?.[1]);
    if (fileLimit < sockets + SPARE_FILES) throw new Skip(`raise \`ulimit -n\` to ${sockets + SPARE_FILES}.`);

    await lab.startPostgres();
    const broker = await lab.startBroker({ tenants: lab.tenants(1, { pool: { min: 0 } }) });
    const beforeMb = rssMb(broker.pid);
    const target = overWebSocket(broker, { tokens: Array.from({ length: sockets }, () => broker.token()) });
    const { count } = await generator(lab, "Sockets", target, { loop: "idle" }).run(lab.options.seconds * 3);
    assert.equal(count, sockets, "Some sockets were closed");

    const peakMb = peakRssMb(broker.pid);
    const sample = { peakRssMb: peakMb, addedRssMb: peakMb - beforeMb, backends: await lab.countBackends() };
    return {
      setup: `${sockets.toLocaleString("en")} WebSockets, each with its own token, opened once on a pool with \`min = 0\`.`,
      primary: "peakRssMb",
      rows: [summarise("Broker", [sample])],
      checks: [
        atMost("Peak RSS of the broker", peakMb, 300, " MB"),
        exactly("Backends held", sample.backends, 0),
      ],
    };
  },
};
