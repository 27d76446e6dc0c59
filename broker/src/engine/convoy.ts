import type { Borrower } from "../pool/types.ts";
import type { Backend } from "../postgres/backend.ts";
import { Pipeline } from "../postgres/pipeline.ts";
import { BEGIN, COMMIT } from "../postgres/reset.ts";
import { Attempt } from "./attempt.ts";
import type { Call } from "./call.ts";
import { statementTimedOut } from "./limit-faults.ts";
import { type Loan, type ResetState, resetState } from "./loan.ts";
import { bufferedResults } from "./run-alone.ts";

/** What the riders' usual times may add up to. */
const BUDGET_MS = 20;
const STALL_MS = 100;

const never = (): boolean => false;
const mayRide = (borrower: Borrower<Backend>): boolean => (borrower as Partial<Call>).mayRide === true;

/**
 * When every backend is busy, the quick reads at the head of the queue share one write and one Sync,
 * each in its own transaction with a full reset after it. Returns undefined when there are none.
 *
 * Sharing the Sync is what makes this safe. If one fails, Postgres skips all that follow, which
 * provably did not run and are sent again. If one stalls, the broker cancels it, with the same effect,
 * and sends it again alone.
 */
export function runWithRiders(loan: Loan, first: Call, startMs: number): Promise<void> | undefined {
  const calls = [first];
  let expectedMs = first.facts[0].typicalMs;
  while (calls.length < loan.pool.config.pipeline && expectedMs < BUDGET_MS) {
    const rider = loan.pool.takeWaiter(mayRide) as Call | undefined;
    if (!rider) break;
    calls.push(rider);
    expectedMs += rider.facts[0].typicalMs;
  }
  if (calls.length === 1) return undefined;
  return runConvoy(loan, calls, startMs).catch((error: unknown) => {
    for (const rider of calls.slice(1)) rider.finish(rider.tenant.internalFault(error, rider.work.requestId));
    throw error;
  });
}

async function runConvoy(loan: Loan, calls: readonly Call[], startMs: number): Promise<void> {
  const { backend } = loan;
  const { tenant } = calls[0];
  const pipeline = new Pipeline(backend);
  const resetStarts: number[] = [];
  backend.reader.maxBodyBytes = tenant.maxMessageBytes;
  const attempts = calls.map((call, i) => {
    call.boarded(startMs);
    const attempt = new Attempt(call, loan, pipeline, bufferedResults(call), startMs);
    attempt.batch.write(never);
    attempt.writeCommit();
    // A reset must commit on its own, or the next rider's transaction would begin under the old settings.
    const last = i === calls.length - 1;
    resetStarts.push(pipeline.written);
    if (!last) pipeline.script(BEGIN);
    pipeline.script(backend.reset.reset);
    if (!last) pipeline.script(COMMIT);
    return attempt;
  });

  let stalled = false;
  const dueMs = startMs + tenant.config.limits.statementTimeoutMs;
  const breakUp = (): void => {
    const nowMs = performance.now();
    stalled = true;
    if (nowMs < dueMs) {
      backend.cancel();
      loan.watch(Math.min(dueMs, nowMs + Math.max(STALL_MS / 2, (nowMs - startMs) / 4)), breakUp);
    } else {
      for (const call of calls) call.stop(statementTimedOut(tenant.config.limits));
      loan.interrupt();
    }
  };
  loan.watch(Math.min(dueMs, startMs + STALL_MS), breakUp);

  await pipeline.sync();
  const endMs = performance.now();
  for (const attempt of attempts) {
    attempt.call.alighted(endMs);
    attempt.conclude((endMs - startMs) / calls.length, stalled);
  }
  loan.giveBack(stateAfter(pipeline, resetStarts, backend.reset.reset.count));
}

function stateAfter(pipeline: Pipeline, resetStarts: readonly number[], resetCount: number): ResetState {
  const start = resetStarts.findLast((position) => position <= pipeline.completed) ?? -1;
  return resetState(pipeline, start, start + resetCount + 1);
}
