import { Fault, internalFault } from "../../errors.ts";
import type { Logger } from "../../log.ts";
import type { Subscriber } from "../listening/shared-listener.ts";
import { type Done, type Job, NO_TIME } from "../work.ts";

/** Starts work once it has been admitted, unless it is stopped first. */
export function afterAdmission(
  admission: Promise<Fault | undefined>,
  start: () => Job,
  done: Done,
  log: Logger,
  requestId: string,
): Job {
  let stopped: Fault | undefined;
  let job: Job | undefined;
  admission
    .then((refusal) => {
      if (stopped ?? refusal) throw stopped ?? refusal;
      job = start();
    })
    .catch((error: unknown) =>
      done(error instanceof Fault ? error : internalFault(log, error, requestId), NO_TIME),
    );
  return {
    stop(reason) {
      stopped ??= reason;
      job?.stop(reason);
    },
  };
}

/** The same for a subscription. `subscribe` throws only Faults. Returns the function that unsubscribes. */
export function subscribeAfterAdmission(
  admission: Promise<Fault | undefined>,
  subscribe: () => () => void,
  subscriber: Subscriber,
): () => void {
  let left = false;
  let unsubscribe: (() => void) | undefined;
  admission
    .then((refusal) => {
      if (left) return;
      if (refusal) throw refusal;
      unsubscribe = subscribe();
    })
    .catch((refusal: Fault) => subscriber.failed(refusal));
  return () => {
    left = true;
    unsubscribe?.();
  };
}
