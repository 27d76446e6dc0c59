import { PrismaPg } from "@prisma/adapter-pg";
import type { Client, Outcome } from "broker-client";
import { brokerErrorOf, PrismaBroker } from "broker-client/prisma";
import { Prisma, PrismaClient } from "./node/client.ts";

export { Prisma };

export const direct = (connectionString: string) =>
  new PrismaClient({ adapter: new PrismaPg({ connectionString }) });

export const brokered = (sql: Client, options?: { schema: string }) =>
  new PrismaClient({ adapter: new PrismaBroker(sql, options) });

export const outcomeOf = (error: unknown): Outcome | undefined => brokerErrorOf(error)?.outcome;
