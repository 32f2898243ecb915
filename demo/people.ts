/** The list of who is here, by which path, and when the others were last seen. */
import type { Peer, PresenceEntry, Room } from "signalbox";
import type { Path } from "signalbox/webrtc";
import { nameOf } from "./names.ts";
import { byId, element, say } from "./page.ts";

const PATHS: Record<Path, string> = { mailbox: "by mailbox", direct: "direct", turn: "by TURN" };

function ago(time: number): string {
  const minutes = Math.floor((Date.now() - time) / 60_000);
  if (minutes < 1) return "just now";
  if (minutes < 120) return `${minutes} min ago`;
  return minutes < 2880
    ? `${Math.floor(minutes / 60)} h ago`
    : `${Math.floor(minutes / 1440)} days ago`;
}

/** Keeps the list current. Gives a function to call when a path has changed. */
export function showPeople(
  room: Room,
  everyone: PresenceEntry[],
  pathTo: (id: string) => Path,
): () => void {
  const seen = new Map<string, Peer>(everyone.map((peer) => [peer.id, peer]));
  seen.delete(room.id);

  function render(): void {
    const people = [...new Map([...room.peers, ...seen, ...room.peers])];
    // All claims are noted first, so that the earlier of two alike is marked too.
    for (const [id, { meta }] of people) nameOf(id, meta);
    const rows = people.map(([id, peer]) => {
      const state = room.peers.has(id)
        ? say(element("small"), `here, ${PATHS[pathTo(id)]}`, "good")
        : say(element("small"), `last seen ${ago(peer.lastSeen)}`);
      return element("li", element("span", nameOf(id, peer.meta)), state);
    });
    byId("people").replaceChildren(...rows);
  }

  room.onPresence((event) => {
    seen.set(event.id, event);
    render();
  });
  render();
  setInterval(render, 20_000);
  return render;
}
