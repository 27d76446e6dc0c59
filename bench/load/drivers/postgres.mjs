import postgres from "postgres";

/**
 * Statements are prepared, and pipelined when callers outnumber connections. A block is a batch: one
 * write, one Sync, one transaction. On a new connection, `infer` saves asking for the parameters' types.
 */
export function open({ host, port, user, password, database, connections = 1, ca }) {
  const cold = ca && { ssl: { ca }, sslnegotiation: "direct", infer: true };
  const sql = postgres({
    host,
    port,
    user,
    password,
    database,
    max: connections,
    fetch_types: false,
    ...cold,
  });
  return {
    connections: [{ sql, run: (query) => query, block: (queries) => sql.batch(queries) }],
    close: () => sql.end(),
  };
}
