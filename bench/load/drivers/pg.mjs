import pg from "pg";

const statements = new Map();

/** A name is what makes `pg` prepare a statement. */
function sql(strings, ...values) {
  if (!statements.has(strings)) {
    const text = strings.reduce((before, part, index) => `${before}$${index}${part}`);
    statements.set(strings, { name: `s${statements.size}`, text });
  }
  const { name, text } = statements.get(strings);
  return { name, text, values };
}

/** Callers keep to their own clients, which spares `pg.Pool`'s work. Those who share one are pipelined. */
export async function open({ host, port, user, password, database, connections = 1, ca }) {
  const cold = ca && { ssl: { ca }, sslnegotiation: "direct" };
  const options = { host, port, user, password, database, pipeline: true, ...cold };
  const clients = Array.from({ length: connections }, () => new pg.Client(options));
  await Promise.all(clients.map((client) => client.connect()));

  function connectionOf(client) {
    const run = async (query) => (await client.query(query)).rows;
    const block = async (queries) =>
      (await Promise.all(["begin", ...queries, "commit"].map(run))).slice(1, -1);
    return { sql, run, block };
  }
  return {
    connections: clients.map(connectionOf),
    close: () => Promise.all(clients.map((client) => client.end())),
  };
}
