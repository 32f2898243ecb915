/** Chat by sealed letters, which outlast a closed tab on either side. */
import type { Room } from "signalbox";
import { type Identity, openInbox, sendSealed } from "signalbox/e2ee";
import { network, url } from "./network.ts";
import { addEntry, element, say, showProblem } from "./page.ts";
import { nameOf } from "./people.ts";
import type { Profile } from "./profile.ts";

interface Sent {
  letter: { id: string; name: string; text: string };
  state: HTMLElement;
  /** How far it has got, for each member that it is for. */
  steps: Map<string, "unsent" | "sending" | "stored" | "delivered">;
}

export interface Chat {
  send(text: string): void;
  /** We have learnt of a member's inbox. */
  meet(id: string, address: string): void;
}

function showState({ state, steps }: Sent): void {
  const all = [...steps.values()];
  const delivered = all.filter((step) => step === "delivered").length;
  if (!all.length) say(state, "Waiting for someone to join", "wait");
  else if (delivered === all.length) say(state, "Delivered", "good");
  else if (delivered) say(state, `Delivered to ${delivered} of ${all.length}`, "wait");
  else if (all.every((step) => step === "stored"))
    say(state, "Stored, waiting in the mailbox", "wait");
  else say(state, "Waiting to be sent", "wait");
}

export async function openChat(
  room: Room,
  key: string,
  profile: Profile,
  me: Identity,
): Promise<Chat> {
  const sent = new Map<string, Sent>();
  /** By address, the latest letter. Each waits for the one before, which keeps their order. */
  const queues = new Map<string, Promise<unknown>>();

  function post(address: string, content: object): Promise<unknown> {
    // The room's key shows that the letter is from someone who was invited.
    const write = (): Promise<void> =>
      sendSealed(url, address, { ...content, key }, { ...network, from: me, timeoutMs: Infinity });
    const done = (queues.get(address) ?? Promise.resolve()).then(write, write);
    queues.set(address, done);
    return done;
  }

  function dispatch(message: Sent): void {
    for (const [id, step] of message.steps) {
      const address = profile.addresses[id];
      if (step !== "unsent" || !address) continue;
      message.steps.set(id, "sending");
      post(address, message.letter).then(() => {
        if (message.steps.get(id) === "sending") message.steps.set(id, "stored");
        showState(message);
      }, showProblem);
    }
    showState(message);
  }

  const inbox = await openInbox(url, me, network);
  inbox.onError(showProblem);
  inbox.onMessage((letter, { from }) => {
    if (!from || letter?.key !== key) return;
    if (typeof letter.text === "string") {
      addEntry(nameOf({ meta: letter }), element("span", letter.text));
      post(from, { receipt: letter.id }).catch(showProblem);
    }
    const message = sent.get(letter.receipt);
    if (!message) return;
    for (const id of message.steps.keys())
      if (profile.addresses[id] === from) message.steps.set(id, "delivered");
    showState(message);
  });

  return {
    send(text) {
      const ids = [...Object.keys(profile.addresses), ...room.peers.keys()];
      const message: Sent = {
        letter: { id: crypto.randomUUID(), name: profile.name, text },
        state: element("small"),
        steps: new Map(ids.map((id) => [id, "unsent"])),
      };
      sent.set(message.letter.id, message);
      dispatch(message);
      addEntry(undefined, element("span", text), message.state);
    },
    meet(id, address) {
      profile.addresses[id] = address;
      profile.save();
      for (const message of sent.values()) {
        if (!message.steps.size) message.steps.set(id, "unsent");
        dispatch(message);
      }
    },
  };
}
