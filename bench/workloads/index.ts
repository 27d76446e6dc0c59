import type { Workload } from "../harness/types.ts";
import { coldBlock, coldQuery } from "./cold.ts";
import { fairness } from "./fairness.ts";
import { GROWTH } from "./growth.ts";
import { idleSockets } from "./idle-sockets.ts";
import { largeResult } from "./large-result.ts";
import { oneCaller } from "./one-caller.ts";
import { overload } from "./overload.ts";
import { pointHttp } from "./point-http.ts";
import { pointWire } from "./point-wire.ts";
import { pointWs } from "./point-ws.ts";
import { restart } from "./restart.ts";
import { startup } from "./startup.ts";
import { stream } from "./stream.ts";
import { tpcb } from "./tpcb.ts";
import { warm } from "./warm.ts";

/** In the order of the report. */
export const WORKLOADS: readonly Workload[] = [
  ...[coldQuery, coldBlock, warm, pointWs, pointHttp, pointWire, tpcb, largeResult, oneCaller],
  ...GROWTH,
  ...[stream, idleSockets, restart, overload, fairness, startup],
];
