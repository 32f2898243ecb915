import { toBase64Url } from "../../protocol/bytes.ts";
import { CLOSE_BROKEN, HELLO_PREFIX } from "../../protocol/frames.ts";
import { openSocket } from "../network/socket.ts";
import { request, unreachable } from "../service.ts";
import type { Transport, TransportPlan } from "./transport.ts";

/** The hello rides on the upgrade, so the welcome and the first mail need no further round trip. */
export function socketTransport(plan: TransportPlan): Transport {
  const socket = openSocket(plan.url, plan.options, {
    ...plan,
    offer: HELLO_PREFIX + toBase64Url(plan.hello),
    // Renewing a session that is not there changes nothing.
    queue: () => request(`${plan.url}/renew`, plan.options, { method: "POST", body: plan.hello }),
    ended: (ending) => plan.failed(unreachable(), ending),
  });
  return { ...socket, close: (leaving) => void socket.close(leaving ? 1000 : CLOSE_BROKEN) };
}
