import { failure } from "./errors.ts";
import { GRACE_MS, LONGEST_TIMEOUT_MS } from "./limits.ts";
import type { Failure } from "./protocol.ts";
import type { Options, Token } from "./types.ts";

/** One query, stream or transaction, across all of its requests. */
export interface Call {
  options: Options & { token?: Token };
  /** On the clock of `performance.now()`. */
  deadline?: number;
  /** Fires when the caller aborts, or soon after the deadline. */
  signal?: AbortSignal;
  /** Frees the timer and the listener behind `signal`. */
  end?(): void;
  /** The transport's note of where a transaction lives. */
  route?: unknown;
}

/** Calls `ring` once, when the signal fires or the time is up. Returns a function that disarms it. */
export function alarm(ring: (value?: undefined) => void, signal?: AbortSignal, ms?: number): () => void {
  const disarm = (): void => {
    clearTimeout(timer);
    signal?.removeEventListener("abort", fire);
  };
  const fire = (): void => {
    disarm();
    ring();
  };
  const timer = ms && setTimeout(fire, ms);
  signal?.addEventListener("abort", fire);
  if (signal?.aborted) fire();
  return disarm;
}

export function startCall(options: Options): Call {
  const { signal, timeout = LONGEST_TIMEOUT_MS } = options;
  if (timeout >= LONGEST_TIMEOUT_MS) return { options, signal };
  const controller = new AbortController();
  return {
    options,
    signal: controller.signal,
    deadline: performance.now() + timeout,
    end: alarm(() => controller.abort(), signal, timeout + GRACE_MS),
  };
}

/** The failure of a call that was aborted or ran out of time. */
export function interrupted({ options: { signal } }: Call, sent?: boolean): Failure {
  const outcome = sent ? "unknown" : "not_run";
  if (signal?.aborted) return failure("ABORTED", "Aborted", outcome, signal.reason);
  return failure("TIMEOUT", "Timed out", outcome);
}
