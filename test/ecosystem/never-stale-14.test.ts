import { need } from "../../scripts/needs.mjs";

// Trees and catalogs differ between versions.
process.env.BROKER_TEST_POSTGRES = need("postgres-14");
await import("../engine/cache/never-stale.test.ts");
