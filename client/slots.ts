import type { Bytes } from "../protocol/bytes.ts";
import type { SignalboxError } from "../protocol/errors.ts";
import { checkSlotAddress } from "../protocol/names.ts";
import { decodeValue, encodeValue } from "../protocol/value.ts";
import { quiet, type Unsubscribe } from "./events.ts";
import { attach, attached } from "./host.ts";
import type { Data } from "./room/types.ts";
import { baseUrl, request, type ServiceOptions } from "./service.ts";

/** A place to leave one value for a peer, and to find the one that it left. It is smokesigns' contract. */
export interface ReadWriteInterface {
  write(data: Data): Promise<void> | void;
  /** The peer's latest value, or null. */
  read(): Promise<Data> | Data;
  watch?(listener: (data: Data) => unknown): Unsubscribe;
}

export interface ConnectorOptions extends ServiceOptions {
  serverUrl: string | URL;
  /** 96 hex characters each. The peer has the two the other way round. */
  readAddress: string;
  writeAddress: string;
  /** Hears of failed writes, and of the end of a watch. The console, by default. */
  onError?: ((error: SignalboxError) => unknown) | undefined;
}

export interface Slots {
  options: ServiceOptions;
  onError(error: SignalboxError): unknown;
  readUrl: string;
  writeUrl: string;
  /** The latest write. The next waits for it, so that the last one called is the one that stays. */
  writing?: Promise<unknown>;
}

/** Private fields would be out of reach behind a Proxy. */
export const slotsOf = (connector: object): Slots => attached(connector, "slots") as Slots;

export const readSlot = ({ readUrl, options }: Slots): Promise<Bytes | undefined> =>
  request(readUrl, options).catch((error: SignalboxError) => {
    if (error.code !== "not_found") throw error;
    return undefined;
  });

/** A `ReadWriteInterface` over two handshake slots. Values are JSON. */
export class SlotConnector implements ReadWriteInterface {
  constructor(options: ConnectorOptions) {
    const url = baseUrl(options.serverUrl);
    attach(this, "service", { url, options });
    attach(this, "slots", {
      options,
      onError: options.onError ?? console.error,
      readUrl: `${url}/${checkSlotAddress(options.readAddress)}`,
      writeUrl: `${url}/${checkSlotAddress(options.writeAddress)}`,
    } satisfies Slots);
  }

  write(data: unknown): Promise<void> {
    const slots = slotsOf(this);
    const before = slots.writing;
    const written = (async () => {
      const body = encodeValue(data);
      await before;
      // A hidden page may be closing, and browsers let a small request outlive it.
      const keepalive = globalThis.document?.hidden === true && body.length < 16_000;
      await request(slots.writeUrl, slots.options, { method: "PUT", body, keepalive });
    })();
    slots.writing = written.catch((error) => {
      slots.onError(error);
      return before;
    });
    return written;
  }

  read(): Promise<Data> {
    return quiet(readSlot(slotsOf(this)).then((body) => (body ? decodeValue(body) : null)));
  }
}
