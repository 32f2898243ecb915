/** The demo. It uses the public client alone. The room's key lives in the link's fragment. */
import { getPresence, joinRoom, type Room, type SignalboxError } from "signalbox";
import { createKey, secure } from "signalbox/e2ee";
import { wireCamera } from "./camera.ts";
import { openChat } from "./chat.ts";
import { exchangeFiles, MAX_FILE_BYTES, type SendFile } from "./files.ts";
import { type Card, nameOf } from "./names.ts";
import { isOffline, network, setOffline, url } from "./network.ts";
import { byId, onSubmit, say, showProblem } from "./page.ts";
import { offerCode, useCode } from "./pairing.ts";
import { connectEveryone } from "./peers.ts";
import { showPeople } from "./people.ts";
import { loadProfile, type Profile } from "./profile.ts";

/** The server learns the room's name, and cannot get from it to the key. */
async function roomNameOf(key: string): Promise<string> {
  const hash = await crypto.subtle.digest("SHA-256", new TextEncoder().encode(`demo ${key}`));
  return `demo/${new Uint32Array(hash, 0, 4).join("-")}`;
}

/** A key has a checksum, which `secure` looks at before it sends anything. */
function isKey(key: string): Promise<boolean> {
  const nowhere = { send() {}, onMessage: () => () => {} };
  const isSound = ({ code }: SignalboxError): boolean => code !== "bad_key" && !/[\s#]/.test(key);
  return secure(nowhere, { key, timeoutMs: 1 }).then(() => true, isSound);
}

function wireStatus(room: Room): void {
  function show(): void {
    const { isConnected, transport } = room;
    const up = transport === "http" ? "Online, by HTTP" : "Online";
    if (isOffline()) say(byId("status"), "Offline", "wait");
    else say(byId("status"), isConnected ? up : "Connecting…", isConnected ? "good" : "wait");
    byId("offline").textContent = isOffline() ? "Go online" : "Go offline";
  }
  byId("offline").onclick = () => {
    setOffline(!isOffline());
    show();
  };
  room.onUp(show);
  room.onDown(show);
  room.onError(showProblem);
  room.onClose(() => {
    say(byId("status"), "Not connected", "wait");
    byId("app").inert = byId("offline").hidden = true;
  });
  show();
}

function wireInvitations(key: string): void {
  byId<HTMLAnchorElement>("link").href = location.href;
  byId("copy").onclick = () =>
    navigator.clipboard
      .writeText(location.href)
      .then(() => say(byId("invitation"), "Copied. Whoever has it can join."), showProblem);
  byId("show-code").onclick = () => offerCode(key).catch(showProblem);
  onSubmit("redeem", (code) =>
    useCode(code).then((next) => location.assign(`#${next}`), showProblem),
  );
}

function wireName(room: Room, profile: Profile, card: Card): void {
  const input = byId<HTMLInputElement>("name");
  input.value = profile.name;
  const claim = (): unknown => nameOf(room.id, card);
  claim();
  input.onchange = () => {
    input.value = card.name = profile.name = input.value.trim() || profile.name;
    profile.save();
    claim();
    room.setMeta(card);
  };
}

function wireFiles(room: Room, lanes: Map<string, SendFile>): void {
  const input = byId<HTMLInputElement>("file");
  byId("pick").onclick = () => input.click();
  input.onchange = () => {
    const file = input.files?.[0];
    const here = [...lanes].filter(([id]) => room.peers.has(id));
    input.value = "";
    byId("problem").hidden = true;
    if (!file) return;
    if (file.size > MAX_FILE_BYTES) showProblem(new Error("The demo takes files of up to 200 MB."));
    else if (!here.length)
      showProblem(new Error("Files go to those who are here. Invite someone."));
    else for (const [, send] of here) send(file);
  };
}

async function start(): Promise<void> {
  if (!isSecureContext) throw new Error("Encryption needs this page over https, or on localhost.");
  if (!location.hash) history.replaceState(null, "", `#${createKey()}`);
  const key = location.hash.slice(1);
  if (!(await isKey(key))) {
    throw new Error(
      "This link is mistyped or not whole. Ask for it again, or remove all from the # on.",
    );
  }
  const name = await roomNameOf(key);
  const profile = await loadProfile(name);
  const card = { name: profile.name };
  const room = await joinRoom(url, name, { ...network, secret: profile.secret, meta: card });
  const [sendLine, everyone] = await Promise.all([
    openChat(room, key, card),
    getPresence(url, name, network),
  ]);

  const lanes = new Map<string, SendFile>();
  const addToCall = wireCamera();
  const namer = (id: string) => (): string => nameOf(id, room.peers.get(id)?.meta);
  const peers = connectEveryone(room, key, {
    met: (id, tx) => addToCall(tx, namer(id)),
    opened: (id, channel) => lanes.set(id, exchangeFiles(channel, namer(id))),
    pathChanged: () => refreshPeople(),
  });
  const refreshPeople = showPeople(room, everyone, (id) => peers.get(id)?.path ?? "mailbox");

  wireStatus(room);
  wireInvitations(key);
  wireName(room, profile, card);
  wireFiles(room, lanes);
  onSubmit("compose", sendLine);
  byId("app").hidden = byId("offline").hidden = false;
  byId("log").scrollTop = byId("log").scrollHeight;
}

addEventListener("hashchange", () => location.reload());
start().catch((error: SignalboxError) => {
  say(byId("status"), "Not connected", "wait");
  if (/unauthorized|token_expired|forbidden/.test(error.code)) byId("tokens").hidden = false;
  else showProblem(error);
});
