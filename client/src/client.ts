import { startCall } from "./call.ts";
import { decodeRows, type RowDecoder, rowDecoder } from "./decode.ts";
import { encodeParam } from "./encode.ts";
import { BrokerError, refuse } from "./errors.ts";
import type { Fragment } from "./fragment.ts";
import type { Result } from "./protocol.ts";
import { createTag, type Runner } from "./query.ts";
import { type Body, backOff, laterBookmark, type Reply, request, type Transport } from "./request.ts";
import { runTransaction } from "./transaction.ts";
import type { Client, Options, TransactionCallback, TransactionOptions } from "./types.ts";

/** Serialization failure and deadlock. */
const CONFLICT = /^40(001|P01)$/;

function unwrap<T extends Reply>(reply: T): T {
  if (reply.error) throw new BrokerError(reply.error);
  return reply;
}

/** Builds the client on either transport. */
export function buildClient(transport: Transport, options: Options): Client {
  const { settings, priority, replica, idempotencyKey, types } = options;
  const bookmark = (): string | undefined => laterBookmark(transport.bookmark, options.bookmark);

  function withOptions(body: Body): Body {
    // A literal that opens with a spread and then adds keys is several times slower on Node 20.
    return {
      format: "text",
      ...body,
      settings: settings && (encodeParam(settings, true) as Body["settings"]),
      // Set for each attempt by request(). Cleared here so that transaction() notices a stray one.
      timeout: undefined,
      priority,
      replica,
      bookmark: replica ? bookmark() : undefined,
      idempotencyKey: idempotencyKey === true ? crypto.randomUUID() : idempotencyKey,
    };
  }

  function refuseKey(): void {
    if (idempotencyKey) refuse("idempotencyKey needs a query or block");
  }

  const runner: Runner = {
    async run(query, asArrays) {
      const call = startCall(options);
      try {
        const reply = await request(transport, "query", withOptions(query.compile()), call);
        return decodeRows(unwrap(reply) as Result, types, asArrays);
      } finally {
        call.end?.();
      }
    },

    async *stream(query) {
      refuseKey();
      const call = startCall(options);
      let decode: RowDecoder | undefined;
      try {
        const { messages } = unwrap(await request(transport, "stream", withOptions(query.compile()), call));
        for await (const message of messages as AsyncIterable<Reply>) {
          const { fields, rows = [] } = unwrap(message);
          transport.bookmark = laterBookmark(transport.bookmark, message.bookmark);
          if (fields) decode = rowDecoder(fields, types);
          for (const row of rows) yield (decode as RowDecoder)(row);
        }
      } finally {
        call.end?.();
      }
    },
  };

  async function transaction(
    work: Fragment[] | TransactionCallback<unknown>,
    { conflictRetries = 0, ...mode }: TransactionOptions = {},
  ): Promise<unknown> {
    const body = withOptions(mode);
    // A client option given here has just been overwritten. The broker refuses keys that it does not know.
    for (const key in mode) {
      if (body[key as keyof Body] !== (mode as Body)[key as keyof Body]) refuse(`${key} needs with()`);
    }
    const call = startCall(options);
    try {
      if (typeof work !== "function") {
        body.queries = work.map((query) => query?.compile?.() ?? refuse("A block needs queries"));
        if (!work.length) return [];
        const { results } = unwrap(await request(transport, "transaction", body, call));
        return results?.map((result) => decodeRows(result, types));
      }
      refuseKey();
      for (let attempt = 0; ; attempt++) {
        try {
          return await runTransaction(transport, call, body, work);
        } catch (error) {
          const repeat = attempt < conflictRetries && CONFLICT.test((error as BrokerError)?.code);
          if (!repeat || !(await backOff(attempt, call))) throw error;
        }
      }
    } finally {
      call.end?.();
    }
  }

  return createTag(runner, {
    transaction,
    bookmark,
    with: (more: Options): Client =>
      buildClient(transport, {
        ...options,
        ...more,
        settings: { ...settings, ...more.settings },
        types: { ...types, ...more.types },
      }),
  }) as Client;
}
