// Each caller sends its next request when it has an answer.
import { verify } from "../operations.mjs";
import { latencyFigures } from "../statistics.mjs";

/** A caller keeps to one connection, unless `rotate` sends each request to the next. */
export async function prepare({ open, operation, callers = 1, rotate = false }) {
  const { connections } = await open();
  let sent = 0;

  return async (seconds) => {
    const latenciesMs = [];
    const startMs = performance.now();
    const endMs = startMs + seconds * 1000;

    async function call(_, caller) {
      let nowMs;
      do {
        const connection = connections[(rotate ? sent++ : caller) % connections.length];
        const input = operation.pick();
        const sentMs = performance.now();
        const answer = await operation.run(connection, input);
        nowMs = performance.now();
        latenciesMs.push(nowMs - sentMs);
        verify(operation, answer, input);
      } while (nowMs < endMs);
    }

    await Promise.all(Array.from({ length: callers }, call));
    const perSecond = (latenciesMs.length * 1000) / (performance.now() - startMs);
    return { perSecond, ...latencyFigures(latenciesMs) };
  };
}
