import { IncomingMessage } from "node:http";

/**
 * Node takes every request that offers an upgrade away from the routes. Java's HttpClient and
 * `curl --http2` offer h2c with ordinary requests, and expect an ordinary answer when it is declined.
 * Node's `shouldUpgradeCallback` does the same job, but Node 20 lacks it.
 */
export class WebSocketOnlyIncoming extends IncomingMessage {
  /** Only declared, because the base constructor sets it before fields are initialised. */
  declare private offered: boolean | null;

  get upgrade(): boolean {
    return this.offered === true && this.headers.upgrade?.toLowerCase() === "websocket";
  }

  set upgrade(offered: boolean | null) {
    this.offered = offered;
  }
}
