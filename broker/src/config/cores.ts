import { readFileSync } from "node:fs";
import { availableParallelism } from "node:os";
import { join } from "node:path/posix";

/** The whole cores that this process may keep busy. Node 20 counts the host's, whatever a container's CPU limit. */
export function usableCores(root = "/", cores = availableParallelism()): number {
  const read = (...path: string[]): string => {
    try {
      return readFileSync(join(root, ...path), "utf8");
    } catch {
      return "";
    }
  };
  const limits = [cores];
  for (const [, controllers, group] of read("proc/self/cgroup").matchAll(/^\d+:([^:]*):(.*)$/gm)) {
    if (controllers !== "" && !controllers.split(",").includes("cpu")) continue;
    // A limit on any group above holds too, and a container sees its own at the top.
    const names = group.split("/");
    for (let depth = 1; depth <= names.length; depth++) {
      const directory = join("sys/fs/cgroup", controllers, ...names.slice(0, depth));
      const [quota, period] = controllers
        ? [read(directory, "cpu.cfs_quota_us"), read(directory, "cpu.cfs_period_us")]
        : read(directory, "cpu.max").split(" ");
      const limit = Number(quota) / Number(period);
      if (limit > 0) limits.push(limit);
    }
  }
  return Math.max(1, Math.floor(Math.min(...limits)));
}
