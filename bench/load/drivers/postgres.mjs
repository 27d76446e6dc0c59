import postgres from "postgres";

const INT4 = 23;

/**
 * Statements are prepared, and pipelined when callers outnumber connections. A block is a batch: one
 * write, one Sync, one transaction. `ca` marks a cold invocation.
 */
export function open({ ca, connections = 1, driver, ...login }) {
  const tls = ca && { ssl: { ca }, sslnegotiation: "direct" };
  const sql = postgres({ ...login, ...tls, max: connections, fetch_types: false });
  // Without the parameters' types, a new client spends a round trip on asking for them.
  const typed = (strings, ...values) => sql(strings, ...values.map((value) => sql.typed(value, INT4)));
  return {
    connections: [{ sql: ca ? typed : sql, run: (query) => query, block: (queries) => sql.batch(queries) }],
    close: () => sql.end(),
  };
}
