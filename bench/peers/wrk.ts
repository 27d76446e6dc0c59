import { join } from "node:path";
import type { Contender } from "../harness/types.ts";
import { ITEM_COUNT } from "../load/operations.mjs";
import type { Peer } from "./node-servers.ts";
import { runTool } from "./tool.ts";

const SCRIPT = join(import.meta.dirname, "wrk-point.lua");

/** With `handshakes`, the server speaks TLS, and every request has a connection of its own. */
export function wrk(
  name: string,
  server: Peer,
  token: string,
  connections: number,
  { handshakes = false } = {},
): Contender {
  return {
    name,
    server,
    async run(wanted) {
      const seconds = Math.ceil(wanted);
      const url = `${handshakes ? "https" : "http"}://127.0.0.1:${server.port}/v1/query`;
      const command = ["wrk", "-t1", `-c${connections}`, `-d${seconds}s`, "--timeout=10s", "-s", SCRIPT, url];
      const { output, generatorTotalUs } = await runTool(command, seconds, {
        TOKEN: token,
        CONNECTION: handshakes ? "close" : undefined,
        ITEM_COUNT,
      });
      const { wrong, ...sample } = JSON.parse(output.slice(output.lastIndexOf("{")));
      if (wrong > 0) throw new Error(`${name}: ${wrong} wrong answers or socket errors\n${output}`);
      return { ...sample, generatorTotalUs };
    },
  };
}
