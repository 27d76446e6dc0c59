import { type Call, interrupted, onAbortOrTimeout } from "./call.ts";
import { BATCH_PAUSE_MS, MAX_BATCH_CHARS, MAX_BATCH_MEMBERS } from "./limits.ts";
import type { Reply } from "./request.ts";

/** By URL and route, because a Worker often makes a client for each invocation. */
const pausedUntil: Record<string, number> = {};

/** Sends JSON text to a route. */
type Post = (route: string, text: string, call: Call) => Promise<Reply>;

/** Answered with nothing, a request has not run and must travel alone. */
type Member = [call: Call, answer: (reply?: Reply) => void, stopWatching?: () => void];

export interface Batch {
  route: string;
  token: unknown;
  /** Hanging up is the only way to cancel, so the members must all be aborted at once or not at all. */
  signal?: AbortSignal;
  /** The JSON of the members, each with a comma before it. */
  text: string;
  /** Those without an answer, by position. */
  members: Map<unknown, Member>;
}

/**
 * Adds a request to one of the batches that are `forming` in this tick. They leave in a microtask, so
 * two invocations of a Worker never share one. Gives nothing when the request must travel alone.
 */
export function travelTogether(
  forming: Batch[],
  url: string,
  route: string,
  token: unknown,
  post: Post,
  text: string,
  call: Call,
): Promise<Reply | undefined> {
  const { signal } = call.options;
  let batch = forming.find(
    (each) =>
      each.route === route &&
      each.token === token &&
      each.signal === signal &&
      each.members.size < MAX_BATCH_MEMBERS &&
      each.text.length + text.length < MAX_BATCH_CHARS,
  );
  if (!batch) {
    batch = { route, token, signal, text: "", members: new Map() };
    forming.push(batch);
    Promise.resolve().then(() => send(forming.shift() as Batch, url, post));
  }
  batch.text += `,${text}`;
  return new Promise((resolve) => batch.members.set(batch.members.size, [call, resolve]));
}

async function send({ route, signal, text, members }: Batch, url: string, post: Post): Promise<void> {
  function answer(id: unknown, reply?: Reply): void {
    members.get(id)?.[1](reply);
    members.get(id)?.[2]?.();
    members.delete(id);
  }

  if (members.size > 1 && !(pausedUntil[url + route] > performance.now())) {
    const controller = new AbortController();
    const stopWatching = onAbortOrTimeout(() => controller.abort(), signal);
    for (const [id, member] of members) {
      const [call] = member;
      // The broker stops each at its own deadline. This is for when it stays silent.
      if (call.deadline)
        member[2] = onAbortOrTimeout(() => {
          // An abort ends the whole request, which first lets begins get their handles.
          if (!signal?.aborted) answer(id, interrupted(call, true));
          if (!members.size) controller.abort();
        }, call.signal);
    }
    const reply = await post(route, `[${text.slice(1)}]`, {
      options: { signal },
      signal: controller.signal,
    });
    if (reply.status === 404) pausedUntil[url + route] = performance.now() + BATCH_PAUSE_MS;
    // An unknown route, or a batch that is too large, is refused before anything has run.
    else if (reply.status !== 413) {
      for await (const messages of reply.messages ?? [[reply]]) {
        for (const message of messages) {
          answer(message.id, message);
          // The failure of the whole request is that of all who have no answer yet.
          if (message.error && message.id === undefined)
            for (const [id] of members) answer(id, { ...message });
        }
      }
    }
    stopWatching();
  }
  for (const [id] of members) answer(id);
}
