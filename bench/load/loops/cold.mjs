// Every request has a new client and a new connection. Closing them is not timed.
import { verify } from "../operations.mjs";
import { latencyFigures } from "../statistics.mjs";

export function prepare({ open, operation }) {
  return async (seconds) => {
    const latenciesMs = [];
    const endMs = performance.now() + seconds * 1000;
    do {
      const input = operation.pick();
      const startMs = performance.now();
      const { connections, close } = await open();
      const answer = await operation.run(connections[0], input);
      latenciesMs.push(performance.now() - startMs);
      verify(operation, answer, input);
      await close();
    } while (performance.now() < endMs);
    return latencyFigures(latenciesMs);
  };
}
