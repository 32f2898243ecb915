// A Socket.IO relay, in a process of its own. It tells its parent the port.
import { createServer } from "node:http";
import { Server } from "socket.io";

const http = createServer();
new Server(http).on("connection", (socket) => {
  const { room, greet } = socket.handshake.query;
  socket.join(room);
  if (greet) socket.emit("data", "hello");
  socket.on("data", (data) => socket.to(room).emit("data", data));
});
http.listen(0, "127.0.0.1", () => process.send(http.address().port));
process.on("disconnect", () => process.exit());
