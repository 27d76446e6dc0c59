import { setTimeout as sleep } from "node:timers/promises";
import { atMost, exactly } from "../harness/checks.ts";
import { generator, overWebSocket } from "../harness/contenders.ts";
import type { Lab } from "../harness/lab.ts";
import { summarise } from "../harness/rounds.ts";
import type { Contender, Sample, Workload } from "../harness/types.ts";
import { sharedNowMs } from "../load/statistics.mjs";

const RATE = 200;
const BEFORE_MS = 300;
const AFTER_MS = 1000;

interface Request {
  readonly sentMs: number;
  readonly endMs: number;
  readonly error?: string;
}

async function restartPostgres({ postgres }: Lab, outageMs: number) {
  await sleep(BEFORE_MS);
  const signalledMs = sharedNowMs();
  await postgres.stop("fast");
  const stoppedMs = sharedNowMs();
  await sleep(Math.max(0, signalledMs + outageMs - stoppedMs));
  await postgres.start();
  return { signalledMs, stoppedMs, readyMs: sharedNowMs() };
}

async function runRound(lab: Lab, callers: Contender, outageMs: number): Promise<Sample> {
  const [sample, { signalledMs, stoppedMs, readyMs }] = await Promise.all([
    callers.run((BEFORE_MS + outageMs + AFTER_MS) / 1000),
    restartPostgres(lab, outageMs),
  ]);
  const requests = sample.requests as unknown as Request[];
  const arrivals = requests.filter(({ sentMs }) => sentMs >= signalledMs && sentMs <= readyMs);
  const errors = requests.flatMap(({ error }) => error ?? []);
  if (errors.length > 0) console.log(`Failed with: ${[...new Set(errors)].join(", ")}`);
  const servedMs = requests
    .filter(({ sentMs, error }) => sentMs > stoppedMs && !error)
    .map(({ endMs }) => endMs);
  if (servedMs.length === 0) throw new Error("Service never resumed");
  return {
    resumeMs: Math.min(...servedMs) - readyMs,
    arrivedInOutage: arrivals.length,
    failedInOutage: arrivals.filter(({ error }) => error).length,
    failed: errors.length,
  };
}

export const restart: Workload = {
  name: "restart",
  title: "A Postgres restart under load",
  async run(lab) {
    await lab.startPostgres();
    const outageMs = lab.size(2000, 200);
    const target = overWebSocket(await lab.startBroker(), { retries: 0 });
    const callers = generator(lab, "Broker", target, {
      loop: "open",
      rate: RATE,
      tolerate: "any",
      timeline: true,
    });
    await callers.run(lab.options.seconds);

    const samples: Sample[] = [];
    while (samples.length < lab.options.rounds) samples.push(await runRound(lab, callers, outageMs));
    const row = summarise("Broker, WebSocket", samples);
    return {
      setup:
        `${RATE} point selects a second, without client retries. Postgres gets a fast shutdown and is started ` +
        `${outageMs / 1000} s later. The outage runs from that signal until Postgres is seen ready, polled every 10 ms.`,
      primary: "resumeMs",
      rows: [row],
      checks: [
        exactly("Arrivals in the outage that failed, worst round", row.figures.failedInOutage.max, 0),
        atMost("From Postgres ready to the first answer, worst round", row.figures.resumeMs.max, 500, " ms"),
      ],
    };
  },
};
