import assert from "node:assert/strict";
import { test } from "node:test";
import { PLANTS, runChaos } from "./chaos/chaos.ts";

test("the chaos run's checks report every planted fault", async () => {
  const cuts = ["cut the database's replies to COMMIT", "cut the broker's replies to COMMIT"];
  const only = [...cuts, ...cuts, ...cuts];
  const { violations } = await runChaos({ seed: "1", seconds: 0, plant: Object.keys(PLANTS), only });
  const missed = Object.keys(PLANTS).filter((plant) => !violations.has(PLANTS[plant]));
  assert.deepEqual(missed, []);
});
