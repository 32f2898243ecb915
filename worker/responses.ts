/** The answers that routes give. */
import { MARKER_HEADER, PROTOCOL } from "../protocol/frames.ts";

export const API_HEADERS = {
  "Cache-Control": "no-store",
  "X-Content-Type-Options": "nosniff",
  [MARKER_HEADER]: PROTOCOL,
};

const LINE_FEED = 10;

/** JSON text, or an encoded value. That is plain JSON too, unless bytes follow a line feed in it. */
export function bodyResponse(body: string | Uint8Array, status = 200): Response {
  const binary = typeof body !== "string" && body.includes(LINE_FEED);
  const type = binary ? "application/octet-stream" : "application/json";
  return new Response(body, { status, headers: { ...API_HEADERS, "Content-Type": type } });
}
