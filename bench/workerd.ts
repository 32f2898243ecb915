// The memory and CPU time of this process's workerd. Nothing is known where there is no /proc.
import { existsSync, readFileSync, writeFileSync } from "node:fs";

function workerdFolder() {
  const children = `/proc/self/task/${process.pid}/children`;
  if (!existsSync(children)) return undefined;
  return readFileSync(children, "utf8")
    .trim()
    .split(" ")
    .map((pid) => `/proc/${pid}`)
    .findLast((folder) => readFileSync(`${folder}/comm`, "utf8") === "workerd\n");
}

/** Resident MB: now, and at the peak. */
export function workerdMemory() {
  const folder = workerdFolder();
  if (!folder) return {};
  const status = readFileSync(`${folder}/status`, "utf8");
  const read = (field) => Math.round(Number(RegExp(`${field}:\\s+(\\d+)`).exec(status)[1]) / 1024);
  return { now: read("VmRSS"), peak: read("VmHWM") };
}

export function resetPeak() {
  const folder = workerdFolder();
  if (folder) writeFileSync(`${folder}/clear_refs`, "5");
}

export function workerdCpuMs() {
  const folder = workerdFolder();
  if (!folder) return Number.NaN;
  // User and system time, in hundredths of a second.
  const [user, system] = readFileSync(`${folder}/stat`, "utf8")
    .split(" ")
    .slice(13, 15)
    .map(Number);
  return 10 * (user + system);
}
