import type { Socket } from "node:net";
import type { WebSocket } from "ws";
import type { Engine } from "../../engine/engine.ts";
import { fault } from "../../errors.ts";
import type { CancelKeys } from "./cancel-keys.ts";
import { WireConnection } from "./connection.ts";

const NORMAL_CLOSURE = 1000;
const SLICE_BYTES = 64 * 1024;

/**
 * Hands frames on as a socket would: in pieces of bounded size, and not at all while paused. One frame
 * can hold millions of messages, and a paused WebSocket still delivers the frames it has already read.
 */
class FrameFeed {
  readonly #webSocket: WebSocket;
  readonly #deliver: (bytes: Buffer) => void;
  /** Everything that has not been delivered, in order. */
  #waiting: Buffer[] = [];
  #paused = false;
  #scheduled = false;

  constructor(webSocket: WebSocket, deliver: (bytes: Buffer) => void) {
    this.#webSocket = webSocket;
    this.#deliver = deliver;
  }

  push(frame: Buffer): void {
    if (!this.#paused && this.#waiting.length === 0 && frame.length <= SLICE_BYTES) {
      this.#deliver(frame);
      return;
    }
    for (let at = 0; at < frame.length; at += SLICE_BYTES)
      this.#waiting.push(frame.subarray(at, at + SLICE_BYTES));
    this.#proceed();
  }

  setPaused(paused: boolean): void {
    this.#paused = paused;
    this.#proceed();
  }

  /** Reading goes on, so that the client's closing frame is seen. */
  discard(): void {
    this.#waiting = [];
    this.setPaused(false);
  }

  #proceed(): void {
    if (!this.#paused && this.#waiting.length === 0) {
      this.#webSocket.resume();
      return;
    }
    this.#webSocket.pause();
    if (this.#paused || this.#scheduled) return;
    this.#scheduled = true;
    setImmediate(() => {
      this.#scheduled = false;
      const next = this.#paused ? undefined : this.#waiting.shift();
      if (next) this.#deliver(next);
      this.#proceed();
    });
  }
}

/** Neon's /v2: the Postgres byte stream in binary frames. */
export function serveWireOverWebSocket(
  engine: Engine,
  cancelKeys: CancelKeys,
  webSocket: WebSocket,
  socket: Socket,
): void {
  const feed = new FrameFeed(webSocket, (bytes) => connection.receive(bytes));
  const connection: WireConnection = new WireConnection(engine, cancelKeys, {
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
    pause: () => feed.setPaused(true),
    resume: () => feed.setPaused(false),
    close() {
      feed.discard();
      webSocket.close(NORMAL_CLOSURE);
    },
    startTls: () => false,
  });
  socket.on("drain", () => connection.drained());
  webSocket.on("close", () => connection.closed());
  webSocket.on("message", (data: Buffer, isBinary) => {
    if (isBinary) feed.push(data);
    else connection.evict(fault("BAD_REQUEST", "the Postgres protocol travels in binary frames"));
  });
}
