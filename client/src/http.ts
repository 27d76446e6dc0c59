import { alarm, type Call, interrupted } from "./call.ts";
import { failure } from "./errors.ts";
import { GRACE_MS } from "./limits.ts";
import type { Failure } from "./protocol.ts";
import type { Body, Op, Reply, Transport } from "./request.ts";
import type { Options, Token } from "./types.ts";

export interface ClientOptions extends Options {
  /** The broker's http(s) URL. */
  url: string;
  token: Token;
  fetch?(url: string, init: RequestInit): Promise<Response>;
}

/** The codes by which Node and Bun say that no connection was made. */
const NEVER_CONNECTED = /refused$|ENOTFOUND|EAI_AGAIN|CONNECT_TIMEOUT/i;

/** Checked here because fetch would quote a malformed header, token and all, in its error. */
const TOKEN = /^[!-~]+\s*$/;

type NetworkError = Error & { code: string; cause?: NetworkError };

function unlessAborted<T>(work: T | Promise<T>, signal?: AbortSignal): Promise<T | undefined> {
  return new Promise((resolve, reject) =>
    Promise.resolve(work).then(resolve, reject).then(alarm(resolve, signal)),
  );
}

function lost(error: NetworkError, call: Call): Failure {
  if (call.signal?.aborted) return interrupted(call, true);
  const { code, message } = error.cause ?? error;
  const outcome = NEVER_CONNECTED.test(code) ? "not_run" : "unknown";
  return failure("NETWORK_ERROR", `No reply from the broker: ${code ?? message}`, outcome, error);
}

function foreign(response: Response): Failure {
  const reply = failure("BAD_RESPONSE", `Bad reply from the broker: HTTP ${response.status}`, "unknown");
  reply.error.retryAfter = +(response.headers.get("retry-after") as string) || undefined;
  return reply;
}

/** Gives an empty reply for anything that does not look like the broker's. */
function parse(text: string): Reply {
  try {
    const reply: Reply = JSON.parse(text);
    if (!reply.error || /^(not_run|rolled_back|unknown)$/.test(reply.error.outcome)) return reply;
  } catch {}
  return {};
}

/** Ends with `done` or with a failure, so a cut stream is never taken for a whole one. */
async function* readLines(response: Response, call: Call): AsyncGenerator<Reply> {
  const reader = response.body?.getReader();
  const decoder = new TextDecoder();
  let rest = "";
  try {
    for (;;) {
      const chunk = await reader?.read();
      if (!chunk?.value) return yield foreign(response);
      const lines = decoder.decode(chunk.value, { stream: true }).split("\n");
      lines[0] = rest + lines[0];
      rest = lines.pop() as string;
      for (const line of lines) {
        const message = parse(line);
        yield message.done || message.rows || message.fields || message.error ? message : foreign(response);
        if (message.done) return;
      }
    }
  } catch (error) {
    yield lost(error as NetworkError, call);
  } finally {
    // Hanging up is what cancels the query.
    reader?.cancel().catch(() => {});
  }
}

/** Keeps nothing between requests: on Workers, a promise or socket belongs to the request that made it. */
export function httpTransport(getOptions: () => Partial<ClientOptions>): Transport {
  async function send(op: Op, body: Body, call: Call, renewToken: boolean): Promise<Reply> {
    const { signal } = call;
    let { url = "", token, fetch: post = fetch } = getOptions();
    try {
      if (typeof token === "function") token = await unlessAborted(token(renewToken), signal);
    } catch (error) {
      return failure("UNAUTHORIZED", "token() failed", "not_run", error);
    }
    if (signal?.aborted) return interrupted(call);
    if (!/^https?:/.test(url) || !TOKEN.test(token ?? "")) {
      return failure("BAD_REQUEST", "Bad url or token (BROKER_URL, BROKER_TOKEN)", "not_run");
    }

    // Hanging up on a begin whose reply is on its way would lose the handle, and with it the rollback.
    const late = op === "begin" ? new AbortController() : undefined;
    const disarm = late && alarm(() => setTimeout(() => late.abort(), GRACE_MS), signal);
    try {
      const response = await post(`${url.replace(/\/$/, "")}/v1/${op}`, {
        method: "POST",
        headers: { authorization: `Bearer ${token}` },
        body: JSON.stringify(body),
        // Frameworks such as Next.js would otherwise cache the reply.
        cache: "no-store",
        redirect: "manual",
        signal: late ? late.signal : signal,
      });
      if (op === "stream" && response.ok) return { messages: readLines(response, call) };
      const reply = parse(await response.text());
      const isWhole =
        op === "query" ? reply.fields && reply.rows : reply.results?.length === (body.queries?.length ?? 0);
      return reply.error || (response.ok && isWhole) ? reply : foreign(response);
    } catch (error) {
      return lost(error as NetworkError, call);
    } finally {
      disarm?.();
    }
  }
  return { send };
}
