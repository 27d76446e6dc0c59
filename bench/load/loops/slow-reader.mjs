// Streams `megabytes`, stopping once for `stallMs` and otherwise reading at a fixed pace.
import { setTimeout as sleep } from "node:timers/promises";

const ROW_BYTES = 1000;
const ROWS_PER_MB = 1e6 / ROW_BYTES;

export async function prepare({ open, megabytes, megabytesPerSecond, stallMs }) {
  const [{ sql }] = (await open()).connections;
  const total = megabytes * ROWS_PER_MB;
  const payload = "x".repeat(ROW_BYTES);

  return async () => {
    // In the select list the series is made as it is sent; after FROM it would be stored first.
    const query = sql`select generate_series(1, ${total}::int) as n, ${payload}::text as payload`;
    const startMs = performance.now();
    let read = 0;
    for await (const row of query.stream()) {
      if (row.n !== ++read || row.payload !== payload) throw new Error(`Row ${read} is wrong`);
      if (read % ROWS_PER_MB !== 0) continue;
      const dueMs = startMs + stallMs + (read / ROWS_PER_MB / megabytesPerSecond) * 1000;
      if (dueMs > performance.now()) await sleep(dueMs - performance.now());
    }
    if (read !== total) throw new Error(`The stream had ${read} rows of ${total}`);
    return { count: read, elapsedMs: performance.now() - startMs };
  };
}
