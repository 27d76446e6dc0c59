import type { ErrorBody, Failure, Outcome } from "./protocol.ts";

/** Every failure of the database, the broker, the network or a misused client. */
// biome-ignore lint/suspicious/noUnsafeDeclarationMerging: the constructor assigns every field
export class BrokerError extends Error {
  override name = "BrokerError";

  constructor(body: ErrorBody) {
    super(body.message);
    Object.assign(this, body);
  }
}
export interface BrokerError extends ErrorBody {}

/** A failure found on this side, in the shape of the broker's own. */
export function failure(code: string, message: string, outcome: Outcome, cause?: unknown): Failure {
  return { error: { code, message, outcome, cause } as ErrorBody };
}

export function refuse(message: string): never {
  throw new BrokerError(failure("BAD_REQUEST", message, "not_run").error);
}
