import WebSocket from "ws";
import { connect } from "../../../client/dist/ws.js";

/** A socket for each token. */
export function open({ url, tokens, retries }) {
  const clients = tokens.map((token) => connect({ url, token, retries, WebSocket }));
  return {
    connections: clients.map((sql) => ({ sql, run: (query) => query, block: sql.transaction })),
    close: () => Promise.all(clients.map((sql) => sql.close())),
  };
}
