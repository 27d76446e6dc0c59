import { test } from "node:test";

// Trees and catalogs differ between versions. Only this platform's package of Postgres 14 is in the lock file.
if (process.platform === "linux" && process.arch === "x64") {
  process.env.BROKER_TEST_POSTGRES = "14";
  await import("./never-stale.test.ts");
} else {
  test.skip("the cache on Postgres 14, which is installed on Linux x64 only");
}
