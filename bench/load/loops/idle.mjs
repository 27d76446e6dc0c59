// Opens and authenticates a socket for each token, and leaves them open. The client would also send a query.
import { once } from "node:events";
import { setTimeout as sleep } from "node:timers/promises";
import WebSocket from "ws";

const OPENED_AT_ONCE = 100;

export function prepare({ target: { url, tokens } }) {
  const sockets = [];

  async function authenticate(token) {
    const socket = new WebSocket(`${url.replace("http", "ws")}/v1/ws`);
    await once(socket, "open");
    socket.send(JSON.stringify({ op: "auth", token }));
    const [frame] = await once(socket, "message");
    if ([JSON.parse(frame)].flat()[0].op !== "ready") throw new Error(`Not authenticated: ${frame}`);
    return socket;
  }

  return async (seconds) => {
    while (sockets.length < tokens.length) {
      const next = tokens.slice(sockets.length, sockets.length + OPENED_AT_ONCE);
      sockets.push(...(await Promise.all(next.map(authenticate))));
    }
    await sleep(seconds * 1000);
    return { count: sockets.filter((socket) => socket.readyState === WebSocket.OPEN).length };
  };
}
