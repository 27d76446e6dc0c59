import { X509Certificate } from "node:crypto";
import http from "node:http";
import https from "node:https";
import { checkServerIdentity, rootCertificates } from "node:tls";
import type { ServerConfig } from "../config/types.ts";
import { messageOf } from "../errors.ts";

const TIMEOUT_MS = 10_000;

export interface AdminPort {
  readonly url: URL;
  readonly token: string;
  /** The broker's own certificates, when its file is at hand. */
  readonly tls: ServerConfig["tls"];
}

/** Calls a running broker's admin API. Rejects with the broker's reason, or with why it gave none. */
export async function callAdmin<T>(port: AdminPort, method: "GET" | "POST", route: string): Promise<T> {
  const { origin, pathname, protocol } = port.url;
  const signal = AbortSignal.timeout(TIMEOUT_MS);
  const request = (protocol === "https:" ? https : http).request(
    `${origin}${pathname.replace(/\/$/, "")}/api/${route}`,
    { method, signal, headers: { authorization: `Bearer ${port.token}` }, ...trusting(port.tls) },
  );
  let response: http.IncomingMessage;
  let text: string;
  try {
    response = await new Promise((resolve, reject) =>
      request.on("response", resolve).on("error", reject).end(),
    );
    text = Buffer.concat(await response.toArray()).toString();
  } catch (error) {
    const why = signal.aborted ? `it was silent for ${TIMEOUT_MS / 1000} s` : messageOf(error);
    throw new Error(`no answer from the admin port at ${origin}: ${why}`);
  }

  const body = parseJson(text);
  if (response.statusCode === 200 && (body?.ok || body?.tenants)) return body as T;
  // The main port's errors have an outcome.
  if (body?.error?.message && !body.error.outcome) throw new Error(body.error.message);
  throw new Error(`${origin} is not a broker's admin port (HTTP ${response.statusCode})`);
}

/** The port is usually dialled on loopback, which is not a name in the certificate. */
function trusting(tls: ServerConfig["tls"]): https.RequestOptions & { allowPartialTrustChain?: boolean } {
  if (!tls) return {};
  const names = new X509Certificate(tls.cert).subjectAltName;
  return {
    ca: [tls.cert, ...(tls.ca ? [tls.ca] : []), ...rootCertificates],
    allowPartialTrustChain: true,
    // By names and not by fingerprint, because before a reload the file is newer than what is served.
    checkServerIdentity: (host, peer) =>
      names !== undefined && peer.subjectaltname === names ? undefined : checkServerIdentity(host, peer),
  };
}

interface Answer {
  readonly ok?: true;
  readonly tenants?: unknown;
  readonly error?: { readonly message?: string; readonly outcome?: string };
}

function parseJson(text: string): Answer | undefined {
  try {
    return JSON.parse(text);
  } catch {
    return undefined;
  }
}
