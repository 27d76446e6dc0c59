import { sql } from "broker-client";
import { PrismaBroker } from "broker-client/prisma";
import { PrismaClient } from "./worker/client.ts";

export default {
  async fetch() {
    const prisma = new PrismaClient({ adapter: new PrismaBroker(sql) });
    const team = await prisma.$transaction(
      async (tx) => {
        const [{ score }] = await tx.$queryRaw`select score from "Team" for update`;
        return tx.team.update({
          where: { id: 1 },
          data: { score: score + 1 },
          include: { samples: { select: { bytes: true } } },
        });
      },
      { timeout: 60_000, maxWait: 60_000 },
    );
    return Response.json([team.score, ...team.samples[0].bytes]);
  },
};
