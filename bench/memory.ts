import { existsSync, readFileSync } from "node:fs";

/** The peak resident memory of this process's workerd, in MB. Undefined where there is no /proc. */
export function peakMemory() {
  const children = `/proc/self/task/${process.pid}/children`;
  if (!existsSync(children)) return undefined;
  const status = readFileSync(children, "utf8")
    .trim()
    .split(" ")
    .map((pid) => readFileSync(`/proc/${pid}/status`, "utf8"))
    .findLast((text) => text.startsWith("Name:\tworkerd"));
  return Math.round(Number(/VmHWM:\s+(\d+)/.exec(status)[1]) / 1024);
}
