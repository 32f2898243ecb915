import { readFileSync, rmSync } from "node:fs";
import { vi } from "vitest";
import { test as base } from "../support/fixtures.ts";
import { startProgram } from "../support/programs.ts";
import { temporaryFolder } from "../support/server.ts";

export const startCommand = (args, env) =>
  startProgram(process.execPath, ["cli/main.ts", "serve", ...args], {
    env: { PATH: process.env.PATH, STUN_URLS: "", ...env },
  });

/** Waits for the lines that a server prints, and gives it with its addresses. */
export async function untilServing(program) {
  await vi.waitUntil(() => /^It is /m.test(program.output) || program.ended, { timeout: 60_000 });
  const [url, port] = /http:\S+:(\d+)/.exec(program.output) ?? [];
  if (!url) throw new Error(program.output);
  return Object.assign(program, { url, port: Number(port) });
}

/** The process and all below it, as Linux lists them. */
export function familyOf(pid) {
  const children = readFileSync(`/proc/${pid}/task/${pid}/children`, "utf8")
    .split(" ")
    .filter(Boolean);
  return [pid, ...children.flatMap(familyOf)];
}

export function isRunning(pid) {
  try {
    return !/\) Z /.test(readFileSync(`/proc/${pid}/stat`, "utf8"));
  } catch {
    return false;
  }
}

export const test = base.extend({
  data: ({ own }, use) => {
    const folder = temporaryFolder();
    own({ close: () => rmSync(folder, { recursive: true }) });
    return use(folder);
  },
  /** Runs `signalbox serve` on the test's folder. Later arguments overrule earlier ones. */
  run: ({ own, data }, use) =>
    use((env, ...args) => {
      const program = startCommand(["--port", "0", "--data", data, ...args], env);
      own({ close: () => program.close() && program.done });
      return untilServing(program);
    }),
});
