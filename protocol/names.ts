import { isWellFormed, sha256, toHex, toUtf8 } from "./bytes.ts";
import { SignalboxError } from "./errors.ts";

/** Gives the name in the form in which names are compared, or says what is wrong with it. */
export function checkName(name: unknown, what: string, maxBytes = 256): string {
  // ASCII is in that form already, and has a byte for each character.
  if (typeof name === "string" && name.length <= maxBytes && /^[ -~]+$/.test(name)) return name;
  const normal = typeof name === "string" && isWellFormed(name) ? name.normalize() : "";
  if (!normal || toUtf8(normal).length > maxBytes) {
    throw new SignalboxError("bad_name", `The ${what} must be text of 1 to ${maxBytes} bytes`);
  }
  return normal;
}

/** Ids of this form come only from secrets: nobody can ask for one by name. */
export const isDerivedId = (id: string): boolean => /^~[0-9a-f]{32}$/.test(id);

export const deriveIdBytes = async (secret: string): Promise<Uint8Array> =>
  (await sha256(toUtf8(`signalbox.v1 id ${secret}`))).subarray(0, 16);

export const deriveId = async (secret: string): Promise<string> =>
  `~${toHex(await deriveIdBytes(secret))}`;

/** Whether a token's `room` lets it into this room: a name, a prefix that ends in `*`, or a list of those. */
export const covers = (scope: string | string[], room: string): boolean =>
  [scope]
    .flat()
    .some((each) => (each.endsWith("*") ? room.startsWith(each.slice(0, -1)) : room === each));

/** The item of a token's `room` under which new rooms can be named, if any is a prefix. */
export const widestOf = (scope: string[]): string =>
  scope.find((each) => each.endsWith("*")) ?? scope[0] ?? "*";

/** URL parsers resolve the segments "." and "..", escaped or not, so a "~" may guard any name. */
export const segmentOf = (name: string): string => encodeURIComponent(name).replace(/^[.~]/, "~$&");

export const roomPath = (name: unknown): string =>
  `/v1/rooms/${segmentOf(checkName(name, "room name"))}`;

export function nameFromSegment(segment: string, what: string): string {
  let name: string;
  try {
    name = decodeURIComponent(segment);
  } catch {
    throw new SignalboxError("bad_name", `The ${what} must be percent-encoded UTF-8`);
  }
  return checkName(name.replace(/^~/, ""), what);
}

export function checkSlotAddress(address: unknown): string {
  if (typeof address !== "string" || !/^[0-9a-f]{96}$/i.test(address)) {
    throw new SignalboxError("bad_address", "A slot's address must be 96 hex characters");
  }
  return address.toLowerCase();
}
