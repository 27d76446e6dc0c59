import { makeCertificates } from "../../test/support/tls.ts";
import { atLeast, ratio } from "../harness/checks.ts";
import { type Lab, POOL_SIZE } from "../harness/lab.ts";
import { compare } from "../harness/rounds.ts";
import type { Contender, Findings, Workload } from "../harness/types.ts";
import { wrk } from "../peers/wrk.ts";

const SHARED_CORES =
  "Postgres and wrk take their part of the same cores, so the gain is less than cores of the broker's own would give.";

async function oneAgainstTwo(lab: Lab, handshakes: boolean, least: number): Promise<Findings> {
  lab.requireTool("wrk");
  await lab.startPostgres();
  const connections = lab.size(handshakes ? 16 : 64, 4);
  const files = handshakes ? makeCertificates() : undefined;
  const tls = files && { tls: { cert: files.certFile, key: files.keyFile } };
  const contenders: Contender[] = [];
  for (const workers of [1, 2]) {
    const broker = await lab.startBroker({ server: { workers, ...tls } });
    const name = `Broker, ${workers === 1 ? "1 worker" : `${workers} workers`}`;
    contenders.push(wrk(name, broker, broker.token(), connections, { handshakes }));
  }
  const [one, two] = await compare(lab, contenders);
  const each = handshakes ? ", each replaced after one point select" : "";
  return {
    setup: `wrk with ${connections} connections${each}, ${POOL_SIZE} backends in all. ${SHARED_CORES}`,
    primary: "perSecond",
    rows: [one, two],
    checks: [atLeast("Throughput of 2 workers against 1", ratio(two, one, "perSecond"), least)],
  };
}

export const workersHandshakes: Workload = {
  name: "workers-handshakes",
  title: "Workers, a TLS handshake for each request",
  run: (lab) => oneAgainstTwo(lab, true, 1.5),
};

export const workersPoint: Workload = {
  name: "workers-point",
  title: "Workers, point select over HTTP",
  run: (lab) => oneAgainstTwo(lab, false, 0.95),
};
