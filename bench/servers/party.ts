// PartyServer as its README shows it, with hibernation on.
import { routePartykitRequest, Server } from "partyserver";

/** What an app would have kept. It is in memory, so that PartyServer pays for no storage. */
const HISTORY = Array.from({ length: 50 }, (_, n) => `${n} `.repeat(256).slice(0, 256));

export class Relay extends Server {
  static options = { hibernate: true };

  onConnect(connection, { request }) {
    const greet = new URL(request.url).searchParams.get("greet");
    if (greet === "history") for (const text of HISTORY) connection.send(text);
    else if (greet) connection.send("hello");
  }

  onMessage(connection, message) {
    this.broadcast(message, [connection.id]);
  }
}

export default {
  fetch: async (request, env) =>
    (await routePartykitRequest(request, env)) ?? new Response(null, { status: 404 }),
};
