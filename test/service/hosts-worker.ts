// A user's own Worker, which uses the client: /?url=…&id=…
import { joinRoom } from "../../client/index.ts";

export default {
  async fetch(request) {
    const { url, id, http } = Object.fromEntries(new URL(request.url).searchParams);
    // One room may be replaced while the other is still being joined. A send then says only that it is closed.
    let reason = null;
    async function join(name) {
      const room = await joinRoom(url, name, { id, ...(http && { WebSocket: null }) });
      room.onClose((error) => {
        reason ??= error;
      });
      return room;
    }
    try {
      const rooms = await Promise.all([join("one"), join("two")]);
      await Promise.all(rooms.map((room) => room.send("reader", room.transport)));
      for (const room of rooms) room.close();
      return new Response("sent");
    } catch (error) {
      return new Response(reason?.code ?? error.code ?? error.stack);
    }
  },
};
