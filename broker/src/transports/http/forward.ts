import http from "node:http";
import https from "node:https";
import tls from "node:tls";
import type { Identity } from "../../auth/authenticator.ts";
import type { Step } from "../../engine/transactions.ts";
import { fault, messageOf } from "../../errors.ts";
import type { Exchange } from "./exchange.ts";

export const FORWARDED_HEADER = "x-broker-forwarded";

/** On top of the time that the owner itself may take. */
const SLACK_MS = 3000;
/** Shorter than any broker's keep-alive, so that a request is not written to a socket that is being closed. */
const IDLE_SOCKET_MS = 4000;

const agents = {
  "http:": new http.Agent({ keepAlive: true, timeout: IDLE_SOCKET_MS }),
  "https:": new https.Agent({ keepAlive: true, timeout: IDLE_SOCKET_MS }),
};

/** Passes a step to the broker that holds its transaction. `owner` comes from a verified handle. */
export async function forwardStep(
  exchange: Exchange,
  owner: string,
  bytes: Buffer,
  step: Step,
): Promise<void> {
  const { engine } = exchange;
  const { limits, pool } = engine.loginOf(exchange.identity as Identity).tenant.config;
  const url = new URL(`${owner.replace(/\/$/, "")}/v1/step`);
  const secure = url.protocol === "https:";
  const ca = engine.config.server.tls?.ca;
  const request = (secure ? https : http).request(url, {
    method: "POST",
    agent: agents[secure ? "https:" : "http:"],
    ca: ca && [ca, ...tls.rootCertificates],
    headers: {
      authorization: exchange.header("authorization"),
      "x-request-id": exchange.id,
      [FORWARDED_HEADER]: "1",
    },
  });

  let connected = false;
  const giveUpAfter = (delayMs: number): NodeJS.Timeout =>
    setTimeout(() => request.destroy(new Error("it did not answer")), Math.min(delayMs, 2 ** 31 - 1));
  let timer = giveUpAfter(pool.connectTimeoutMs);
  const onConnected = (): void => {
    connected = true;
    clearTimeout(timer);
    timer = giveUpAfter(
      Math.min(step.timeoutMs ?? limits.transactionTimeoutMs, limits.transactionTimeoutMs) + SLACK_MS,
    );
  };
  request.once("socket", (socket) => {
    if (socket.connecting) socket.once(secure ? "secureConnect" : "connect", onConnected);
    else onConnected();
  });
  exchange.stopOnHangUp({ stop: () => request.destroy(new Error("the caller hung up")) });

  try {
    const response = await new Promise<http.IncomingMessage>((resolve, reject) => {
      request.on("response", resolve).on("error", reject).end(bytes);
    });
    const body = Buffer.concat(await response.toArray());
    const timing = response.headers["server-timing"];
    if (timing) exchange.outgoing.setHeader("server-timing", timing);
    exchange.reply(response.statusCode ?? 502, body);
  } catch (error) {
    const why = (error as NodeJS.ErrnoException).code ?? messageOf(error);
    const message = `the broker that holds the transaction cannot be reached (${why})`;
    exchange.fail(fault("OWNER_UNREACHABLE", message, connected ? "unknown" : "not_run"));
  } finally {
    clearTimeout(timer);
  }
}
