// Requests arrive at random, at `rate` a second on average, whether or not earlier ones were answered.
import { setTimeout as sleep } from "node:timers/promises";
import { verify } from "../operations.mjs";
import { latencyFigures, sharedNowMs } from "../statistics.mjs";

const poissonGapMs = (rate) => (-Math.log(1 - Math.random()) * 1000) / rate;

/** `tolerate` lists the error codes that are counted and do not end the run, or is "any". */
export async function prepare({ open, operation, rate, tolerate = [], timeline = false }) {
  const { connections } = await open();

  async function send(connection, dueMs) {
    const input = operation.pick();
    const sentMs = sharedNowMs();
    let answer;
    try {
      answer = await operation.run(connection, input);
    } catch (error) {
      if (tolerate !== "any" && !tolerate.includes(error.code)) throw error;
      return { dueMs, sentMs, endMs: sharedNowMs(), error: `${error.code} (${error.outcome})` };
    }
    verify(operation, answer, input);
    return { dueMs, sentMs, endMs: sharedNowMs() };
  }

  return async (seconds) => {
    const pending = [];
    const startMs = sharedNowMs();
    const endMs = startMs + seconds * 1000;
    for (let dueMs = startMs; dueMs < endMs; dueMs += poissonGapMs(rate)) {
      while (sharedNowMs() < dueMs) await sleep(1);
      pending.push(send(connections[pending.length % connections.length], dueMs));
    }
    const requests = await Promise.all(pending);
    const served = requests.filter(({ error }) => !error);
    const perSecondOf = (some, time) => some.filter((request) => request[time] <= endMs).length / seconds;
    return {
      // From when a request was due, so that a generator that falls behind hides no delay.
      ...latencyFigures(served.map((request) => request.endMs - request.dueMs)),
      count: requests.length,
      perSecond: perSecondOf(served, "endMs"),
      offeredPerSecond: perSecondOf(requests, "sentMs"),
      failed: requests.length - served.length,
      ...(timeline && { requests }),
    };
  };
}
