// A plain ws relay, in a process of its own. It tells its parent the port.
import { WebSocketServer } from "ws";

const rooms = new Map();
const server = new WebSocketServer({ host: "127.0.0.1", port: 0 }, () =>
  process.send(server.address().port),
);
server.on("connection", (socket, request) => {
  const [name, greet] = request.url.split("?");
  const room = rooms.get(name) ?? new Set();
  rooms.set(name, room.add(socket));
  if (greet) socket.send("hello");
  socket.on("message", (data, binary) => {
    for (const other of room) if (other !== socket) other.send(data, { binary });
  });
  socket.on("close", () => room.delete(socket));
});
process.on("disconnect", () => process.exit());
