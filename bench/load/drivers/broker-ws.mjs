import WebSocket from "ws";
import { connect } from "../../../client/dist/ws.js";
import { connectionOf } from "../broker-connection.mjs";

/** A socket for each token. */
export function open({ url, tokens, retries, cache }) {
  const clients = tokens.map((token) => connect({ url, token, retries, cache, WebSocket }));
  return {
    connections: clients.map(connectionOf),
    close: () => Promise.all(clients.map((sql) => sql.close())),
  };
}
