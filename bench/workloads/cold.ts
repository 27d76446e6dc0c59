import { atLeast, atMost, lowest, median } from "../harness/checks.ts";
import { generator, overHttp, overWire } from "../harness/contenders.ts";
import { delayAccuracy, echoThroughDelay, ROUND_TRIP_MS, startDelay } from "../harness/delay.ts";
import type { Lab } from "../harness/lab.ts";
import { compare } from "../harness/rounds.ts";
import type { Contender, Findings, Workload } from "../harness/types.ts";
import { startEmptyServer } from "../peers/node-servers.ts";
import { requirePgBouncer, startPgBouncer } from "../peers/pgbouncer.ts";

async function run(lab: Lab, operation: string): Promise<Findings> {
  requirePgBouncer(lab, "1.25");
  const postgres = await lab.startPostgres({ tls: true });
  const { ca, cert, key, certFile, keyFile } = postgres.tls;
  const load = { loop: "cold", operation };
  const delayedUrl = async (port: number) => `https://127.0.0.1:${(await startDelay(lab, port)).port}`;

  async function bothDrivers(route: string, server: { port: number; pid?: number }): Promise<Contender[]> {
    const { port } = await startDelay(lab, server.port);
    return ["pg", "postgres"].map((driver) =>
      generator(lab, `${driver}, ${route}`, overWire(driver, server, { port, ca }), load),
    );
  }

  const broker = await lab.startBroker({ server: { tls: { cert: certFile, key: keyFile } } });
  const server = await startEmptyServer(lab, { cert, key });
  const emptyTarget = { driver: "empty-https", server, url: await delayedUrl(server.port), ca };
  const withScram = [
    ...(await bothDrivers("direct", postgres)),
    ...(await bothDrivers("PgBouncer", await startPgBouncer(lab))),
  ];
  const contenders = [
    await echoThroughDelay(lab),
    generator(lab, "Broker, HTTPS", overHttp(broker, { url: await delayedUrl(broker.port), ca }), load),
    generator(lab, "Empty HTTPS request", emptyTarget, { ...load, operation: "empty" }),
    ...withScram,
    ...(await bothDrivers("PgBouncer, plain password", await startPgBouncer(lab, "plain"))),
  ];

  const [echo, ours, empty, ...peers] = await compare(lab, contenders, 0.4);
  const ourMs = median(ours, "p50Ms");
  const scramMs = lowest(peers.slice(0, withScram.length), "p50Ms");
  return {
    setup:
      `A new TLS connection each time, through a relay with a ${ROUND_TRIP_MS} ms round trip that also charges ` +
      "the TCP handshake. The drivers use direct TLS, send their statements in one flight, and log in with " +
      "SCRAM unless the row says otherwise.",
    primary: "p50Ms",
    charted: true,
    rows: [ours, empty, ...peers],
    checks: [
      atLeast("Speed against the fastest peer with SCRAM", scramMs / ourMs, 2.3),
      atLeast("Speed against the fastest peer of all", lowest(peers, "p50Ms") / ourMs, 2.3),
      atMost("Time beyond an empty HTTPS request", ourMs - median(empty, "p50Ms"), 3, " ms"),
      delayAccuracy(echo),
    ],
  };
}

export const coldQuery: Workload = {
  name: "cold-query",
  title: "Cold invocation, one query",
  run: (lab) => run(lab, "point"),
};

export const coldBlock: Workload = {
  name: "cold-block",
  title: "Cold invocation, a block of five statements",
  run: (lab) => run(lab, "block"),
};
