import { joinRoom } from "../client/signalbox.js";

const $ = (id) => document.getElementById(id);
const log = (text) =>
  $("log").append(Object.assign(document.createElement("li"), { textContent: text }));
let room;

function onSubmit(id, action) {
  $(id).addEventListener("submit", (event) => {
    event.preventDefault();
    action(Object.fromEntries(new FormData(event.target))).catch((error) => log(error.message));
  });
}

onSubmit("join", async ({ id }) => {
  room?.close();
  room = await joinRoom(new URL(".", location.href), "demo", { id });
  const showPeers = () => {
    $("peers").textContent = [room.id, ...room.peers.keys()].join(", ");
  };
  room.onPresence(showPeers);
  room.onMessage((text, { from }) => log(`${from}: ${text}`));
  showPeers();
});

onSubmit("send", async ({ to, text }) => {
  await room.send(to, text);
  log(`Stored for ${to}: ${text}`);
});
