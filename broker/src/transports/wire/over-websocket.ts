import type { Socket } from "node:net";
import type { WebSocket } from "ws";
import type { Engine } from "../../engine/engine.ts";
import { fault } from "../../errors.ts";
import type { CancelKeys } from "./cancel-keys.ts";
import { WireConnection } from "./connection.ts";

const NORMAL_CLOSURE = 1000;

/** Neon's /v2: the Postgres byte stream in binary frames. */
export function serveWireOverWebSocket(
  engine: Engine,
  cancelKeys: CancelKeys,
  webSocket: WebSocket,
  socket: Socket,
): void {
  const connection = new WireConnection(engine, cancelKeys, {
    name: "neon",
    // Like every other token on the main port, whose TLS may end at a load balancer.
    trusted: true,
    get bufferedBytes() {
      return webSocket.bufferedAmount;
    },
    write(bytes) {
      webSocket.send(bytes);
      return !socket.writableNeedDrain;
    },
    pause: () => webSocket.pause(),
    resume: () => webSocket.resume(),
    close() {
      webSocket.resume();
      webSocket.close(NORMAL_CLOSURE);
    },
    startTls: () => false,
  });
  socket.on("drain", () => connection.drained());
  webSocket.on("close", () => connection.closed());
  webSocket.on("message", (data: Buffer, isBinary) => {
    if (isBinary) connection.receive(data);
    else connection.evict(fault("BAD_REQUEST", "the Postgres protocol travels in binary frames"));
  });
}
