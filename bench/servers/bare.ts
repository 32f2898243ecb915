// The least that a storing relay can do: one row for each frame. It shows the runtime's own cost.
import { DurableObject } from "cloudflare:workers";

export class Relay extends DurableObject {
  fetch(request) {
    const [theirs, ours] = Object.values(new WebSocketPair());
    this.ctx.storage.sql.exec("CREATE TABLE IF NOT EXISTS log (message)");
    this.ctx.acceptWebSocket(ours);
    if (new URL(request.url).searchParams.has("greet")) ours.send("hello");
    return new Response(null, { status: 101, webSocket: theirs });
  }

  webSocketMessage(sender, message) {
    this.ctx.storage.sql.exec("INSERT INTO log VALUES (?)", message);
    for (const socket of this.ctx.getWebSockets()) if (socket !== sender) socket.send(message);
  }

  webSocketClose(socket) {
    socket.close();
  }
}

export default {
  fetch: (request, env) => env.Relay.getByName(new URL(request.url).pathname).fetch(request),
};
