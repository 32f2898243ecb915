import { rmSync } from "node:fs";
import { expect } from "vitest";
import { collect, test } from "../support/fixtures.ts";
import { startProgram } from "../support/programs.ts";
import { temporaryFolder } from "../support/server.ts";

test("npm start serves, hands its arguments on, and ends with npm", async ({ own, join }) => {
  const folder = temporaryFolder();
  own({ close: () => rmSync(folder, { recursive: true, force: true, maxRetries: 5 }) });
  const args = [
    "--port",
    "0",
    "--inspector-port",
    "0",
    "--persist-to",
    folder,
    "--var",
    "MAX_MEMBERS:1",
    "--var",
    "ALLOWED_ORIGIN:https://app.example",
  ];
  const npm = own(
    startProgram("npm", ["start", "--", ...args], { env: { ...process.env, NO_COLOR: "1" } }),
  );
  await expect.poll(() => npm.output, { timeout: 80_000 }).toContain("Ready on");
  expect(npm.output).toContain("Warning: ALLOWED_ORIGINS is not set");
  const [, url] = /Ready on (\S+)/.exec(npm.output);

  const room = await join({ url }, "a");
  const got = collect(room.onMessage);
  await room.send("a", room.transport);
  await expect.poll(() => got).toEqual(["websocket"]);
  await expect(join({ url }, "b")).rejects.toMatchObject({ code: "room_full" });
  npm.close();
  // Its output ends only when every process that shares it has.
  await npm.done;
  await expect(fetch(url)).rejects.toThrow();
});
