/** A socket can only be had from `fetch`, so what the Worker has checked goes along in a header. */
import { fromBase64 } from "../../protocol/bytes.ts";
import { decodeValue } from "../../protocol/value.ts";

/** As a value in base64: to a room an `Entrance`, and to a slot the watcher's `Rights`. */
export const ENTRANCE_HEADER = "Signalbox-Entrance";

/** To a slot of version 0.2 or earlier: the end of the watcher's token, in ms. */
export const EXPIRES_HEADER = "Signalbox-Expires";

export const entranceOf = ({ headers }: Request): unknown => {
  const header = headers.get(ENTRANCE_HEADER);
  return header ? decodeValue(fromBase64(header)) : undefined;
};
