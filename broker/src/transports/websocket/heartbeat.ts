import type { Socket } from "node:net";
import type { WebSocket } from "ws";

const MISSES_ALLOWED = 2;

interface Watched {
  readonly socket: Socket;
  bytesRead: number;
  misses: number;
}

/** Ends WebSockets whose peers have frozen or vanished. One timer serves them all. */
export class Heartbeat {
  readonly #intervalMs: () => number;
  readonly #watched = new Map<WebSocket, Watched>();
  #timer: NodeJS.Timeout | undefined;

  constructor(intervalMs: () => number) {
    this.#intervalMs = intervalMs;
    this.#schedule();
  }

  watch(webSocket: WebSocket, socket: Socket): void {
    this.#watched.set(webSocket, { socket, bytesRead: -1, misses: 0 });
    webSocket.once("close", () => this.#watched.delete(webSocket));
    // A bad frame closes the socket, and that is what the connection acts on.
    webSocket.on("error", () => {});
  }

  stop(): void {
    clearTimeout(this.#timer);
  }

  #schedule(): void {
    this.#timer = setTimeout(() => this.#beat(), this.#intervalMs()).unref();
  }

  #beat(): void {
    for (const [webSocket, watched] of this.#watched) {
      // While the broker is the one not reading, and has nothing stuck on its way out, silence proves nothing.
      const excused = webSocket.isPaused && webSocket.bufferedAmount === 0;
      watched.misses = watched.socket.bytesRead === watched.bytesRead && !excused ? watched.misses + 1 : 0;
      watched.bytesRead = watched.socket.bytesRead;
      if (watched.misses >= MISSES_ALLOWED) webSocket.terminate();
      else webSocket.ping();
    }
    this.#schedule();
  }
}
