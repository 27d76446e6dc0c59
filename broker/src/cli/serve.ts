import { loadConfig } from "../config/load.ts";
import type { Arguments } from "./arguments.ts";
import { firstSignal, startReloadable } from "./lifecycle.ts";

export async function serve({ options }: Arguments): Promise<void> {
  const overrides = {
    host: options.host,
    port: options.port,
    wire_port: options["wire-port"],
    admin_port: options["admin-port"],
  };
  const stopRequested = firstSignal("SIGTERM", "SIGINT");
  const { started, reload } = startReloadable(() => loadConfig(options.config, overrides));
  // A failed reload has been logged, and there is nobody else to tell.
  process.on("SIGHUP", () => reload().catch(() => {}));

  const broker = await started;
  await stopRequested;
  await broker.stop();
}
