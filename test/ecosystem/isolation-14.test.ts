import { need } from "../../scripts/needs.mjs";

process.env.BROKER_TEST_POSTGRES = need("postgres-14");
await import("../engine/backends/isolation.test.ts");
