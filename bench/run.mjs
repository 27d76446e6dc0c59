import { build, installIfNeeded, run, SYSTEM_NODE, TOOL_NODE } from "../scripts/toolchain.mjs";

installIfNeeded();
build();
run(TOOL_NODE, ["bench/main.ts", ...process.argv.slice(2)], {
  BROKER_TEST_NODE: process.env.BROKER_TEST_NODE ?? SYSTEM_NODE,
});
