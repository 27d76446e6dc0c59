import type { StepJob } from "../../engine/transactions/registry.ts";
import { type Outlet, timingOf, withMembers } from "../../engine/work.ts";
import { Fault } from "../../errors.ts";
import { readStep, readWork } from "../request-body.ts";
import { type Handles, stepReply } from "../transaction-handle.ts";
import type { Exchange } from "./exchange.ts";
import { FORWARDED_HEADER, forwardStep } from "./forward.ts";

const NEWLINE = Buffer.from("\n");

export async function runWork(exchange: Exchange, kind: "query" | "transaction" | "script"): Promise<void> {
  const { identity, body } = await exchange.readAs(exchange.bearerToken());
  const work = readWork(
    kind,
    body,
    exchange.id,
    exchange.header("idempotency-key"),
    exchange.header("traceparent"),
  );
  const job = exchange.engine.run(identity, work, (answer, timing) => {
    if (answer instanceof Fault) exchange.fail(answer, timing);
    else exchange.reply(200, answer, timing);
  });
  exchange.stopOnHangUp(job);
}

export async function listShards(exchange: Exchange): Promise<void> {
  const { identity } = await exchange.readAs(exchange.bearerToken());
  exchange.reply(200, Buffer.from(JSON.stringify({ shards: exchange.engine.shards(identity) })));
}

/** Answers with one JSON object a line. A failure before the first line is an ordinary error response. */
export async function stream(exchange: Exchange): Promise<void> {
  const { outgoing, engine } = exchange;
  const { identity, body } = await exchange.readAs(exchange.bearerToken());
  const work = readWork(
    "stream",
    body,
    exchange.id,
    exchange.header("idempotency-key"),
    exchange.header("traceparent"),
  );
  exchange.contentType = "application/x-ndjson";
  const writeLine = (message: Buffer): void => {
    exchange.beginSuccess();
    exchange.send(message);
  };
  const outlet: Outlet = {
    onReady: undefined,
    write(message) {
      writeLine(message);
      return exchange.send(NEWLINE);
    },
  };
  exchange.onDrain = () => outlet.onReady?.();
  const job = engine.run(
    identity,
    work,
    (answer, timing) => {
      if (answer instanceof Fault && !outgoing.headersSent) {
        exchange.fail(answer, timing);
        return;
      }
      const last =
        answer instanceof Fault ? Buffer.from(JSON.stringify(exchange.report(answer).reply)) : answer;
      writeLine(exchange.prefersInBody ? withMembers(last, { timing: timingOf(timing) }) : last);
      exchange.end(NEWLINE);
    },
    outlet,
  );
  // A client repeats a refused stream only if the refusal comes in place of the stream.
  exchange.stopOnHangUp(job, false);
}

export async function begin(exchange: Exchange, handles: Handles): Promise<void> {
  const { engine } = exchange;
  const { identity, body } = await exchange.readAs(exchange.bearerToken());
  const work = readWork(
    "begin",
    body,
    exchange.id,
    exchange.header("idempotency-key"),
    exchange.header("traceparent"),
  );
  const job = engine.begin(identity, work, "http");
  await answerStep(exchange, job, handles.issue(identity, job.id));
}

export async function step(exchange: Exchange, handles: Handles): Promise<void> {
  const { engine } = exchange;
  const { identity, body, bytes } = await exchange.readAs(exchange.bearerToken(), true);
  const handle = handles.open(identity, body.transaction);
  const next = readStep(body, exchange.id, exchange.header("traceparent"));
  const elsewhere = !handle.local && handle.owner !== "" && handle.owner !== engine.config.server.advertise;
  // A forwarded step goes no further, so a wrong `advertise` cannot make a loop.
  if (elsewhere && !exchange.header(FORWARDED_HEADER)) await forwardStep(exchange, handle.owner, bytes, next);
  else await answerStep(exchange, engine.step(handle.id, next), body.transaction as string);
}

async function answerStep(exchange: Exchange, job: StepJob, handle: string): Promise<void> {
  exchange.stopOnHangUp(job);
  const answer = await job.answer;
  const failure = answer.failure && exchange.report(answer.failure);
  exchange.reply(
    failure?.status ?? 200,
    stepReply(answer, failure, handle),
    answer,
    failure?.body.retryAfter,
  );
}
