// A user's own Worker, which uses the client: /?url=…&id=…
import { joinRoom } from "../../client/index.ts";

export default {
  async fetch(request) {
    const { url, id, http } = Object.fromEntries(new URL(request.url).searchParams);
    const join = (name) => joinRoom(url, name, { id, ...(http && { WebSocket: null }) });
    try {
      const rooms = await Promise.all([join("one"), join("two")]);
      await Promise.all(rooms.map((room) => room.send("reader", room.transport)));
      for (const room of rooms) room.close();
      return new Response("sent");
    } catch (error) {
      return new Response(error.code ?? error.stack);
    }
  },
};
