/**
 * Limits for each address, on the platform's Rate Limiting binding. A binding's own limit is fixed
 * in `wrangler.toml`, so it is a purse of points there, and a variable sets the price of a request.
 */
import { SignalboxError } from "../protocol/errors.ts";
import type { Context } from "./context.ts";

const REQUEST_POINTS_PER_SECOND = 10_000;
const GUESS_POINTS_PER_MINUTE = 100_000;

/** One customer has a whole IPv6 /64, so that counts as one address. */
function addressKey(address: string): string {
  if (!address.includes(":") || address.includes(".")) return address;
  const [head = [], tail = []] = address.split("::").map((half) => half.split(":").filter(Boolean));
  const zeros = Array<string>(Math.max(0, 8 - head.length - tail.length)).fill("0");
  return [...head, ...zeros, ...tail]
    .slice(0, 4)
    .map((group) => Number.parseInt(group, 16))
    .join(":");
}

export const addressOf = (c: Context): string =>
  addressKey(c.req.header("CF-Connecting-IP") ?? "unknown");

async function charge(
  c: Context,
  purse: RateLimit | undefined,
  points: number,
  limit: string,
): Promise<void> {
  const outcome = await purse?.limit({ key: addressOf(c), delta: Math.floor(points) });
  if (outcome && !outcome.success) {
    throw new SignalboxError("rate_limited", `This address is over ${limit}. Wait, then try again`);
  }
}

export function limitRequests(c: Context): Promise<void> {
  const rate = c.var.signalbox.limits.ADDRESS_REQUESTS_PER_SECOND;
  const limit = `${rate} requests a second (ADDRESS_REQUESTS_PER_SECOND)`;
  return charge(c, c.env.SIGNALBOX_REQUESTS, REQUEST_POINTS_PER_SECOND / rate, limit);
}

export function limitGuesses(c: Context): Promise<void> {
  const rate = c.var.signalbox.limits.ADDRESS_GUESSES_PER_MINUTE;
  const limit = `${rate} codes a minute (ADDRESS_GUESSES_PER_MINUTE)`;
  return charge(c, c.env.SIGNALBOX_GUESSES, GUESS_POINTS_PER_MINUTE / rate, limit);
}
