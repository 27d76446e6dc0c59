import { createServer } from "node:http";
import type { Server } from "node:net";
import type { Config } from "../config/types.ts";
import type { Observer } from "../engine/observer.ts";
import type { Controls } from "../engine/status.ts";

export class Admin {
  readonly observer: Observer = {
    pool: () => ({ acquired() {}, ran() {}, statementCache() {}, evicted() {}, pinned() {} }),
    failed() {},
  };
  readonly #server = createServer((_, response) => response.writeHead(404).end());

  constructor(_config: Config) {}

  createServer(_controls: Controls, _reload: () => Promise<void>): Server {
    return this.#server;
  }

  configure(_config: Config): void {}

  close(): void {
    this.#server.close();
  }
}
