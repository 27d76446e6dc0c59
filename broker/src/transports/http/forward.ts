import http from "node:http";
import https from "node:https";
import tls from "node:tls";
import type { Identity } from "../../auth/authenticator.ts";
import type { Step } from "../../engine/transactions/registry.ts";
import type { Job, Timing } from "../../engine/work.ts";
import { fault, messageOf } from "../../errors.ts";
import type { Handle } from "../transaction-handle.ts";
import type { Exchange } from "./exchange.ts";

export const FORWARDED_HEADER = "x-broker-forwarded";

/** On top of the time that the owner itself may take. */
const SLACK_MS = 3000;
/** Shorter than any broker's keep-alive, so that a request is not written to a socket that is being closed. */
const IDLE_SOCKET_MS = 4000;

const AGENT_OPTIONS = { keepAlive: true, timeout: IDLE_SOCKET_MS };
const plainAgent = new http.Agent(AGENT_OPTIONS);
let trusted: { readonly ca: string | undefined; readonly agent: https.Agent } | undefined;

/** Kept until a reload changes `ca`, because parsing the root certificates blocks the process for a while. */
function secureAgent(ca: string | undefined): https.Agent {
  if (!trusted || trusted.ca !== ca) {
    const secureContext = tls.createSecureContext({ ca: ca && [ca, ...tls.rootCertificates] });
    trusted = { ca, agent: new https.Agent({ ...AGENT_OPTIONS, secureContext }) };
  }
  return trusted.agent;
}

export interface StepResponse {
  readonly status: number;
  /** A JSON object. */
  readonly body: Buffer;
  readonly timing?: Timing;
  readonly retryAfter?: number | undefined;
  /** Those of the owner's response, if the step was forwarded. */
  readonly headers?: http.IncomingHttpHeaders;
}

/** A begin or step under way, here or on another broker. Stopping it ends its transaction. */
export interface RunningStep extends Job {
  readonly response: Promise<StepResponse>;
}

/** Passes a step to the broker or worker that holds its transaction. The handle has been verified. */
export function forwardStep(
  exchange: Exchange,
  { owner, socketPath }: Handle,
  bytes: Buffer,
  step: Step,
): RunningStep {
  const { engine } = exchange;
  const { limits, pool } = engine.configOf(exchange.identity as Identity);
  const url = new URL(`${socketPath ? "http://localhost" : owner.replace(/\/$/, "")}/v1/step`);
  const secure = url.protocol === "https:";
  const request = (secure ? https : http).request(url, {
    method: "POST",
    socketPath,
    agent: secure ? secureAgent(engine.config.server.tls?.ca) : plainAgent,
    headers: {
      authorization: exchange.header("authorization"),
      "x-request-id": step.requestId,
      prefer: exchange.prefersInBody ? "in-body" : "",
      [FORWARDED_HEADER]: "1",
      ...(exchange.header("traceparent") && { traceparent: exchange.header("traceparent") }),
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

  async function respond(): Promise<StepResponse> {
    try {
      const response = await new Promise<http.IncomingMessage>((resolve, reject) => {
        request.on("response", resolve).on("error", reject).end(bytes);
      });
      const body = Buffer.concat(await response.toArray());
      return { status: response.statusCode ?? 502, body, headers: response.headers };
    } catch (error) {
      const why = (error as NodeJS.ErrnoException).code ?? messageOf(error);
      const message = `the broker that holds the transaction cannot be reached (${why})`;
      throw fault("OWNER_UNREACHABLE", message, connected ? "unknown" : "not_run");
    } finally {
      clearTimeout(timer);
    }
  }
  return { response: respond(), stop: () => request.destroy(new Error("the caller hung up")) };
}
