/** Nothing is left running, whichever process above workerd is killed. */
import { type ChildProcess, spawn } from "node:child_process";
import { readFileSync } from "node:fs";

const LOOK_MS = 200;

/** A shell waits for the pipe from this process to end. Windows ends a process's children by itself. */
export function endWithUs(child: ChildProcess): void {
  if (process.platform === "win32") return;
  const guard = spawn("/bin/sh", ["-c", `read _; kill -9 ${child.pid}`], {
    stdio: ["pipe", "ignore", "ignore"],
  });
  child.on("exit", () => guard.kill("SIGKILL"));
}

/** Our parent, and if that is a shell, its parent. */
function starters(): string {
  try {
    const stat = readFileSync(`/proc/${process.ppid}/stat`, "utf8");
    return `${process.ppid} ${/\((?:sh|dash|bash)\) \S (\d+)/.exec(stat)?.[1]}`;
  } catch {
    return `${process.ppid}`;
  }
}

/** npm runs this through a shell, and a signal may end either of those without reaching us. */
export function onNpmGone(stop: () => void): void {
  if (!/\bsignalbox\b/.test(process.env.npm_lifecycle_script ?? "")) return;
  const first = starters();
  setInterval(() => starters() === first || stop(), LOOK_MS);
}
