// The page: one room on one socket, with a feed for each conversation.
import { storedOutbox } from "/signal/client/offline.js";
import { disablePush, enablePush, getPushKey } from "/signal/client/push.js";
import { openRoom, SignalboxError } from "/signal/client/signalbox.js";
import { Conversation } from "./conversation.js";

const $ = (selector) => document.querySelector(selector);
const outbox = storedOutbox();
const showError = ({ message }) => ($("#notice").textContent = message);

/** Users' text only ever becomes text nodes. */
function element(name, properties, ...children) {
  const node = Object.assign(document.createElement(name), properties);
  node.append(...children.filter(Boolean));
  return node;
}
const button = (text, action) =>
  element("button", { type: "button", onclick: () => action().catch(showError) }, text);

async function post(path, body) {
  const response = await fetch(path, { method: "POST", body });
  if (!response.ok) throw new Error(await response.text());
}

async function fetchSession() {
  const response = await fetch("/api/session");
  if (response.status === 401) throw new SignalboxError("unauthorized", "Sign in first");
  if (!response.ok) throw new Error("The server is away");
  const session = await response.json();
  // So that the page can open, and take messages, while the server is away.
  localStorage.session = JSON.stringify({ ...session, token: undefined });
  return session;
}

const currentPush = async () =>
  (await navigator.serviceWorker?.getRegistration())?.pushManager.getSubscription();

function start({ user, room: name, labels, isModerator }) {
  async function token() {
    const session = await fetchSession();
    // Somebody else has signed in, in another tab.
    if (session.user !== user) location.reload();
    return session.token;
  }
  const room = openRoom("/signal", name, { user, token, outbox });
  let frame = 0;
  const changed = () => (frame ||= requestAnimationFrame(render));
  const conversations = labels.map((label) => new Conversation(room, label, changed));
  const current = () =>
    conversations.find(({ label }) => `#${label}` === location.hash) ?? conversations[0];
  const titleOf = (label) =>
    label.startsWith("dm:")
      ? `@${label
          .split(":")
          .slice(1)
          .find((each) => each !== user)}`
      : `#${label}`;

  function lineOf({ user: author, data }) {
    const ban =
      isModerator &&
      author !== user &&
      button("Ban", () => post(`/api/ban/${encodeURIComponent(author)}`));
    return element("li", {}, element("b", {}, author), `: ${data.text}`, ban);
  }

  function render() {
    frame = 0;
    const [shown, list] = [current(), $("ol")];
    const isAtEnd = list.scrollTop + list.clientHeight >= list.scrollHeight - 4;
    $("#status").textContent = `${user}: ${room.isConnected ? "connected" : "offline"}`;
    $("nav").replaceChildren(
      ...conversations.map(({ label }) =>
        element("a", { href: `#${label}`, ariaCurrent: label === shown.label }, titleOf(label)),
      ),
    );
    list.replaceChildren(
      ...[
        shown.hasEarlier &&
          element(
            "li",
            {},
            button("Earlier messages", () => shown.loadEarlier()),
          ),
        shown.hasGap && element("li", {}, element("i", {}, "Some messages are gone.")),
        ...shown.lines.map(lineOf),
        ...[...shown.waiting].map(({ text }) =>
          element("li", { className: "waiting" }, `${text} (waiting)`),
        ),
      ].filter(Boolean),
    );
    if (isAtEnd) list.scrollTop = list.scrollHeight;
  }

  $("#composer").onsubmit = (event) => {
    event.preventDefault();
    const { text: field } = event.target;
    const text = field.value;
    field.value = $("#notice").textContent = "";
    // A message that is refused comes back, to be mended.
    current()
      .send({ text })
      .catch(() => (field.value ||= text));
  };

  async function subscribe() {
    await navigator.serviceWorker.register("service-worker.js");
    const { pushManager } = await navigator.serviceWorker.ready;
    const options = { userVisibleOnly: true, applicationServerKey: await getPushKey("/signal") };
    await enablePush(room, await pushManager.subscribe(options), { labels });
    $("#push").textContent = "Notifications are on";
  }
  $("#push").onclick = () => subscribe().catch(showError);

  async function signOut() {
    const subscription = await currentPush();
    if (subscription)
      await Promise.allSettled([disablePush(room, subscription), subscription.unsubscribe()]);
    await post("/api/logout");
    await outbox.clear();
    localStorage.removeItem("session");
    location.reload();
  }
  $("#logout").onclick = () => signOut().catch(showError);

  room.onError(showError);
  for (const on of [room.onUp, room.onDown, room.onClose]) on(changed);
  addEventListener("hashchange", changed);
  $("main").hidden = false;
  changed();
}

$("#login").onsubmit = (event) => {
  event.preventDefault();
  post("/api/login", new FormData(event.target)).then(() => location.reload(), showError);
};

fetchSession().then(start, (error) => {
  if (error.code !== "unauthorized" && localStorage.session)
    start(JSON.parse(localStorage.session));
  else $("#login").hidden = false;
});
