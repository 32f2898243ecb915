/** Waiting here costs no duration, where waiting in the room would keep it from hibernating. */
import { readTimeScale } from "../durable-objects/shared/settings.ts";
import { sendQuietly } from "../durable-objects/shared/sockets.ts";
import { SignalboxError } from "../protocol/errors.ts";
import { POLL_MS } from "../protocol/frames.ts";
import type { Context } from "./context.ts";
import type { RoomStub } from "./room-stub.ts";

const SHORTEST_POLL_MS = 500;

export interface Poll {
  /** The packets, as an encoded list. */
  answer: Promise<Uint8Array>;
  /** Has the room answer now. */
  end(): void;
}

/** All polls end at the same moments, so that a room has the long quiet between that it needs to sleep. */
const untilPollsEnd = (pollMs: number): number =>
  SHORTEST_POLL_MS + pollMs - ((Date.now() + SHORTEST_POLL_MS) % pollMs);

export async function startPoll(
  c: Context,
  room: RoomStub,
  entrance: { session: string; n: number },
): Promise<Poll> {
  const socket = await room.poll(entrance);
  socket.binaryType = "arraybuffer";
  socket.accept();
  // The room ends the wait even then, so that no packet can slip past as the time runs out.
  const end = (): void => sendQuietly(socket, "time");
  const timer = setTimeout(end, untilPollsEnd(POLL_MS * readTimeScale(c.env)));
  const answer = new Promise<Uint8Array>((resolve, reject) => {
    const lost = (): void =>
      reject(new SignalboxError("session_lost", "The room restarted. Open a new session"));
    socket.addEventListener("message", ({ data }) => resolve(new Uint8Array(data as ArrayBuffer)));
    socket.addEventListener("close", lost);
    socket.addEventListener("error", lost);
  }).finally(() => {
    clearTimeout(timer);
    socket.close(1000);
  });
  return { answer, end };
}
