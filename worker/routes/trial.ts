/** A socket that only echoes, for a while. A client on HTTP tries one before it gives HTTP up. */
import { sendQuietly, upgraded } from "../../durable-objects/shared/sockets.ts";
import { TRIAL_BYTES } from "../../protocol/frames.ts";

const LIFE_MS = 60_000;
const MAX_ECHOES = 16;

export function trialSocket(): Response {
  const { 0: theirs, 1: ours } = new WebSocketPair();
  let echoes = 0;
  const timer = setTimeout(end, LIFE_MS);
  function end(): void {
    clearTimeout(timer);
    ours.close(1000);
  }
  ours.binaryType = "arraybuffer";
  ours.accept();
  ours.addEventListener("close", end);
  ours.addEventListener("message", ({ data }) => {
    const echo = typeof data === "string" ? data : new Uint8Array(data as ArrayBuffer);
    if (++echoes > MAX_ECHOES || echo.length > TRIAL_BYTES) end();
    else sendQuietly(ours, echo);
  });
  ours.send(new Uint8Array(1));
  return upgraded(theirs);
}
