import { join } from "node:path";
import type { Contender } from "../harness/types.ts";
import { ITEM_COUNT } from "../load/operations.mjs";
import type { Peer } from "./node-servers.ts";
import { runTool } from "./tool.ts";

const SCRIPT = join(import.meta.dirname, "wrk-select.lua");

/** The variables that the script reads. The pattern is Lua's. */
export interface Select {
  readonly SQL: string;
  readonly ROW_COUNT: number;
  readonly REPLY_PATTERN?: string;
  readonly LEAST_BYTES: number;
}

export const POINT_SELECT: Select = {
  SQL: "select id, name from items where id = $1",
  ROW_COUNT: ITEM_COUNT,
  REPLY_PATTERN: '"rows":%[{"id":(%d+),"name":"item %1"}%]',
  LEAST_BYTES: 0,
};

export function wrk(
  name: string,
  server: Peer,
  token: string,
  connections: number,
  select = POINT_SELECT,
): Contender {
  return {
    name,
    server,
    async run(wanted) {
      const seconds = Math.ceil(wanted);
      const url = `http://127.0.0.1:${server.port}/v1/query`;
      const command = ["wrk", "-t1", `-c${connections}`, `-d${seconds}s`, "--timeout=10s", "-s", SCRIPT, url];
      const { output, generatorTotalUs } = await runTool(command, seconds, {
        TOKEN: token,
        ...select,
      });
      const { wrong, ...sample } = JSON.parse(output.slice(output.lastIndexOf("{")));
      if (wrong > 0) throw new Error(`${name}: ${wrong} wrong answers or socket errors\n${output}`);
      return { ...sample, generatorTotalUs };
    },
  };
}
