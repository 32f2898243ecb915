/** The part that shows the room another token while the connection goes on. */
import type { SignalboxError } from "../../protocol/errors.ts";
import type { Renewal } from "../../protocol/frames.ts";
import { encodeValue } from "../../protocol/value.ts";
import { deadline, quiet, type Timer } from "../events.ts";
import { now } from "../host.ts";
import { isPassing, requestValue, type ServiceOptions, tokenOf } from "../service.ts";
import { type RoomClient, roomClosed } from "./client.ts";

/** More than a hidden tab's timers may be late. */
const MARGIN_MS = 90_000;
const SHORTEST_WAIT_MS = 200;

export type SetToken = (token: ServiceOptions["token"]) => Promise<void>;

/**
 * A token function is asked for a fresh one before the last runs out. The times are relative, so no clock
 * need be right. If that fails, the room ends the connection and says why.
 */
export function addRenewal(client: RoomClient): SetToken {
  const { connection, service } = client;
  let expiresAt = Infinity;
  let timer: Timer;
  /** The requests take turns, so that the last one asked for is the one that stays. */
  let latest: Promise<Renewal> | undefined;

  function schedule(): void {
    const left = expiresAt - now();
    clearTimeout(timer);
    if (left < SHORTEST_WAIT_MS || typeof service.options.token !== "function") return;
    timer = deadline(Math.max(left / 2, left - MARGIN_MS), () => {
      // If this try fails or hangs, the next is at half the time that is left.
      schedule();
      quiet(renew());
    });
  }

  function apply({ expiresIn = Infinity, readOnly }: Renewal, askedAt: number): void {
    Object.assign(client.welcome as Renewal, { readOnly });
    expiresAt = askedAt + expiresIn;
    client.isHeld = false;
    client.schedule();
    schedule();
  }

  async function renew(): Promise<void> {
    const { session, options = {} } = connection;
    const asked = service.options;
    const token = await tokenOf(asked);
    if (asked !== service.options) return;
    const askedAt = now();
    const init = { method: "POST", body: encodeValue(client.identity) };
    latest = Promise.allSettled([latest]).then(() =>
      requestValue<Renewal>(`${client.url}/renew`, { ...options, token }, init),
    );
    const renewal = await latest;
    if (client.closed || connection.session !== session || asked !== service.options) return;
    options.token = token;
    apply(renewal, askedAt);
  }

  const stop = (): void => clearTimeout(timer);
  client.parts.push({
    receive: (frame) => frame.type === "welcome" && apply(frame, now()),
    down: stop,
    close: stop,
  });

  return async (token) => {
    if (client.closed) throw roomClosed();
    service.options = { ...service.options, token };
    // Nothing that is sent from here on may go under the earlier rights.
    client.isHeld = true;
    // An attempt that is under way has the earlier token.
    if (!connection.session) return connection.options && connection.dial();
    try {
      await renew();
    } catch (error) {
      if (!isPassing(error as SignalboxError)) {
        connection.stop(true);
        client.close(error as SignalboxError);
        throw error;
      }
      if (!client.closed) connection.dial();
    }
  };
}
