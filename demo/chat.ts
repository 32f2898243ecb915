/** The chat: a secure feed, so that a reload, a latecomer and a closed tab all see the same history. */
import { type Entry, openFeed, type Room } from "signalbox";
import { secureFeed } from "signalbox/e2ee";
import { type Card, nameOf } from "./names.ts";
import { addEntry, byId, element, entryOf, say, showProblem } from "./page.ts";

interface Line {
  /** By which the tab that wrote it knows it again. */
  id: string;
  card: Card;
  text: string;
}

const PAGE = 30;

/** Gives the function that sends a line. */
export async function openChat(
  room: Room,
  key: string,
  card: Card,
): Promise<(text: string) => void> {
  const feed = await secureFeed(openFeed<Line>(room, { label: "chat" }), { key });
  const [log, earlier] = [byId("log"), byId<HTMLButtonElement>("earlier")];
  /** Our own lines, until the feed has given them their place. */
  const waiting = new Map<string, HTMLElement>();
  let oldest: string | undefined;

  function render({ data, from }: Entry<Line>): HTMLElement {
    const text = element("span", typeof data?.text === "string" ? data.text : "");
    if (from !== room.id) return entryOf(nameOf(from, data?.card), text);
    return entryOf(undefined, text, say(element("small"), "Stored", "good"));
  }

  /** Gives the cursor of the page's newest entry. */
  async function showEarlier(): Promise<string | undefined> {
    earlier.disabled = true;
    try {
      const { entries, more } = await feed.history({ before: oldest, limit: PAGE });
      const fromBottom = log.scrollHeight - log.scrollTop;
      earlier.hidden = !more;
      log.prepend(...entries.map(render));
      log.scrollTop = log.scrollHeight - fromBottom;
      oldest = entries[0]?.cursor ?? oldest;
      return entries[entries.length - 1]?.cursor;
    } finally {
      earlier.disabled = false;
    }
  }

  feed.onError(showProblem);
  feed.onGap(({ reason }) => log.append(element("small", `Some messages are gone (${reason}).`)));
  const after = await showEarlier();
  feed.subscribe(
    (data, info) => {
      if (info.from === room.id) waiting.get(data?.id)?.remove();
      waiting.delete(data?.id);
      log.insertBefore(render({ data, ...info }), [...waiting.values()][0] ?? null);
      log.scrollTop = log.scrollHeight;
    },
    { after, last: Infinity },
  );
  earlier.onclick = () => showEarlier().catch(() => {});
  log.onscroll = () => log.scrollTop < 1 && !earlier.hidden && earlier.click();

  return (text) => {
    const line = { id: crypto.randomUUID(), card: { ...card }, text };
    const state = say(element("small"), "Waiting to be sent", "wait");
    waiting.set(line.id, addEntry(undefined, element("span", text), state));
    feed.publish(line).catch(() => say(state, "Not sent", "wait"));
  };
}
