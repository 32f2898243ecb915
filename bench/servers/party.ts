// PartyServer as its README shows it, with hibernation on.
import { routePartykitRequest, Server } from "partyserver";

export class Relay extends Server {
  static options = { hibernate: true };

  onConnect(connection, { request }) {
    if (new URL(request.url).searchParams.has("greet")) connection.send("hello");
  }

  onMessage(connection, message) {
    this.broadcast(message, [connection.id]);
  }
}

export default {
  fetch: async (request, env) =>
    (await routePartykitRequest(request, env)) ?? new Response(null, { status: 404 }),
};
