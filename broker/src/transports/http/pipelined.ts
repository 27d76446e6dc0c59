import type { ServerResponse } from "node:http";
import type { Socket } from "node:net";

const waiting = new WeakMap<Socket, Set<ServerResponse>>();

/**
 * For a response that waits behind another on its HTTP/1.1 connection. Node 20 does not close it when
 * the caller hangs up, so its query would run on, and a shutdown would wait for it.
 */
export function closeWithSocket(outgoing: ServerResponse, socket: Socket): void {
  const responses = waiting.get(socket) ?? watch(socket);
  const forget = (): void => void responses.delete(outgoing);
  responses.add(outgoing);
  outgoing.once("socket", forget).once("close", forget);
}

function watch(socket: Socket): Set<ServerResponse> {
  const responses = new Set<ServerResponse>();
  waiting.set(socket, responses);
  socket.once("close", () => {
    for (const outgoing of responses) outgoing.emit("close");
  });
  return responses;
}
