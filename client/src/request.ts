import { alarm, type Call, interrupted } from "./call.ts";
import { LONGEST_WAIT_MS } from "./limits.ts";
import type {
  BlockRequest,
  ErrorBody,
  Failure,
  QueryReply,
  QueryRequest,
  StepReply,
  StepRequest,
} from "./protocol.ts";

export type Op = "query" | "stream" | "transaction" | "begin" | "step" | "listen";

export type Body = Partial<QueryRequest & BlockRequest & StepRequest & { channel: string }>;

/** Any of the broker's answers. That of a stream or subscription holds its `messages`. */
export interface Reply extends Partial<QueryReply & StepReply & Failure> {
  done?: true;
  payload?: string;
  gap?: true;
  messages?: AsyncIterable<Reply>;
}

export interface Transport {
  /** Makes one attempt. Failures are replies too, so the promise never rejects. */
  send(op: Op, body: Body, call: Call, renewToken: boolean): Promise<Reply>;
  /** The greatest seen by any client on this transport. */
  bookmark?: string;
}

export function laterBookmark(a?: string, b?: string): string | undefined {
  return (a ?? "") > (b ?? "") ? a : b;
}

/** Waits before another attempt. False, at once, when that would take too long. */
export async function backOff(attempt: number, call: Call, retryAfter = 0): Promise<boolean> {
  const wait = retryAfter * 1000 + Math.min(50 * 2 ** attempt, 1000) * (1 + Math.random());
  if (wait > (call.deadline ? call.deadline - performance.now() : LONGEST_WAIT_MS)) return false;
  await new Promise((resolve) => alarm(resolve, call.signal, wait));
  return true;
}

function isWorthRepeating({ code, outcome, retryAfter, committed }: ErrorBody, keyed: unknown): unknown {
  const neverRan = outcome === "not_run" && (retryAfter !== undefined || code === "NETWORK_ERROR");
  return neverRan || (keyed && !committed && (outcome === "unknown" || code === "CONNECTION_LOST"));
}

/** Sends a request, and again for as long as that is safe, useful and allowed. */
export async function request(transport: Transport, op: Op, body: Body, call: Call): Promise<Reply> {
  const { retries = 2, token } = call.options;
  let attempt = 0;
  let renewed = false;
  let mayHaveCommitted = false;
  for (;;) {
    if (call.deadline) body.timeout = Math.ceil(call.deadline - performance.now());
    const isOver = call.signal?.aborted || (body.timeout ?? 1) < 1;
    const reply: Reply = isOver ? interrupted(call) : await transport.send(op, body, call, renewed);
    const { error } = reply;
    transport.bookmark = laterBookmark(transport.bookmark, reply.bookmark);
    if (!error) return reply;

    const isOpen = body.transaction || reply.transaction;
    const repeat = attempt < retries && !isOpen && isWorthRepeating(error, body.idempotencyKey);
    // Only an attempt that held the key can speak for the attempts before it.
    if (mayHaveCommitted && !error.claimed) error.outcome = "unknown";
    mayHaveCommitted ||= error.outcome === "unknown";

    if (error.code === "UNAUTHORIZED" && typeof token === "function" && !renewed) renewed = true;
    else if (!repeat || !(await backOff(attempt++, call, error.retryAfter))) return reply;
  }
}
