// A few histories of each kind, for the quick run. promise.test.ts has hundreds.
import { expect, test } from "vitest";
import { range } from "../support/fixtures.ts";
import { runHistory } from "./history.ts";
import { runPathHistory } from "./paths.ts";

test("the first 125 histories keep the promise", async () => {
  let messages = 0;
  for (const seed of range(125, 1)) {
    const { handled, peerMessages } = await (seed % 5 ? runHistory : runPathHistory)(seed);
    messages += handled ?? peerMessages;
  }
  expect(messages).toBeGreaterThan(2000);
});
