/** Chat by sealed letters, which outlast a closed tab on either side. */
import { type Identity, openInbox, sendSealed } from "signalbox/e2ee";
import { addressOn, type Card } from "./cards.ts";
import { nameOf } from "./names.ts";
import { network, url } from "./network.ts";
import { addEntry, element, say, showProblem } from "./page.ts";

interface Sent {
  letter: { id: string; card: Card; text: string };
  state: HTMLElement;
  /** How far it has got, for each address that it is for. */
  steps: Map<string, "sending" | "stored" | "delivered">;
}

export interface Chat {
  send(text: string): void;
  /** From now on this member is written to, here or not. */
  meet(card: Card): Promise<void>;
}

function showState({ state, steps }: Sent): void {
  const all = [...steps.values()];
  const delivered = all.filter((step) => step === "delivered").length;
  if (!all.length) say(state, "Kept in this tab until someone joins", "wait");
  else if (delivered === all.length) say(state, "Delivered", "good");
  else if (all.includes("sending")) say(state, "Waiting to be sent", "wait");
  else if (delivered) say(state, `Delivered to ${delivered} of ${all.length}`, "wait");
  else say(state, "Stored, waiting in the mailbox", "wait");
}

export async function openChat(key: string, me: Identity, card: Card): Promise<Chat> {
  const sent = new Map<string, Sent>();
  const addresses = new Set<string>();
  /** By address, the latest letter. Each waits for the one before, which keeps their order. */
  const queues = new Map<string, Promise<void>>();

  function post(address: string, content: object): Promise<void> {
    const write = (): Promise<void> =>
      sendSealed(url, address, content, { ...network, from: me, timeoutMs: Infinity });
    const done = (queues.get(address) ?? Promise.resolve()).then(write, write);
    queues.set(address, done);
    return done;
  }

  function dispatch(message: Sent): void {
    for (const address of addresses) {
      message.steps.set(address, "sending");
      post(address, message.letter).then(() => {
        if (message.steps.get(address) === "sending") message.steps.set(address, "stored");
        showState(message);
      }, showProblem);
    }
    showState(message);
  }

  async function read(letter: Sent["letter"] & { receipt: string }, from: string): Promise<void> {
    const message = sent.get(letter?.receipt);
    if (message?.steps.has(from)) {
      message.steps.set(from, "delivered");
      showState(message);
    } else if (typeof letter?.text === "string" && (await addressOn(key, letter.card)) === from) {
      addEntry(nameOf(from, letter.card), element("span", letter.text));
      post(from, { receipt: letter.id }).catch(showProblem);
    }
  }

  const inbox = await openInbox(url, me, network);
  let reading = Promise.resolve();
  inbox.onError(showProblem);
  inbox.onMessage((letter, { from }) => {
    if (from) reading = reading.then(() => read(letter, from)).catch(showProblem);
    return reading;
  });

  return {
    send(text) {
      const letter = { id: crypto.randomUUID(), card: { ...card }, text };
      const message: Sent = { letter, state: element("small"), steps: new Map() };
      sent.set(letter.id, message);
      dispatch(message);
      addEntry(undefined, element("span", text), message.state);
    },
    async meet(theirs) {
      const address = await addressOn(key, theirs);
      if (!address || address === me.address) return;
      addresses.add(address);
      nameOf(address, theirs);
      for (const message of sent.values()) if (!message.steps.size) dispatch(message);
    },
  };
}
