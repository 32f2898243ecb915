/** The Worker on bare workerd, where nothing in front of it says truthfully whom a request is from. */
import type { Bindings } from "./context.ts";
import worker from "./index.ts";

export { PairingCode, Room, Slot } from "./index.ts";

const ADDRESS = "CF-Connecting-IP";

/** With the port, each connection would have a rate limit of its own. */
const withoutPort = (address: string): string =>
  /^\[(.*)\]/.exec(address)?.[1] ?? address.replace(/^([\d.]+):\d+$/, "$1");

export default {
  fetch(original: Request, env: Bindings, ctx: ExecutionContext): Response | Promise<Response> {
    const { headers, cf } = original;
    // The proxy adds what it sees to the end of whatever the client has claimed.
    const forwarded = headers.get("X-Forwarded-For")?.split(",").at(-1) ?? headers.get(ADDRESS);
    const address = (env.SIGNALBOX_TRUSTS_PROXY === true && forwarded?.trim()) || `${cf?.clientIp}`;
    const request = new Request(original);
    request.headers.set(ADDRESS, withoutPort(address));
    return worker.fetch(request, env, ctx);
  },
};
