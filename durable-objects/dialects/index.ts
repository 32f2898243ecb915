import { dcp } from "./dcp/sockets.ts";
import type { Dialect } from "./dialect.ts";
import { native } from "./native.ts";
import { noisytransfer } from "./noisytransfer.ts";
import { topics } from "./topics.ts";
import { uniwrtc } from "./uniwrtc.ts";

/** Attachments store these names, so a released one never changes. */
export const dialects = { native, noisytransfer, topics, uniwrtc, dcp };

export type DialectName = keyof typeof dialects;

/** What the Worker hands a room with a connection that it has checked and authorised. */
export type Ticket = {
  [Name in DialectName]: {
    dialect: Name;
    params: Parameters<(typeof dialects)[Name]["initial"]>[0];
    /** When the token runs out, in ms. */
    expires?: number | undefined;
  };
}[DialectName];

export type NativeTicket = Extract<Ticket, { dialect: "native" }>;

export const dialectNamed = (name: DialectName): Dialect<unknown, unknown> =>
  dialects[name] as Dialect<unknown, unknown>;
