/** Hands the room's key to another device: a code finds it, and six digits prove it. */
import { createCode, joinRoom, redeemCode } from "signalbox";
import { type SecureTx, secure } from "signalbox/e2ee";
import { network, url } from "./network.ts";
import { byId, element } from "./page.ts";

const PATIENCE_MS = 10 * 60_000;
/** A leave may overtake what the leaver sent. */
const LAST_WORDS_MS = 3000;

function verify(digits: string): Promise<boolean> {
  const dialog = byId<HTMLDialogElement>("verify");
  byId("digits").textContent = `${digits.slice(0, 3)} ${digits.slice(3)}`;
  dialog.returnValue = "";
  dialog.showModal();
  return new Promise((resolve) => {
    dialog.onclose = () => resolve(dialog.returnValue === "yes");
  });
}

/** Runs `work` on a channel that both people have confirmed, and gives up if the other side goes. */
async function pair<Result>(
  name: string,
  side: "A" | "B",
  work: (channel: SecureTx) => Promise<Result>,
): Promise<Result> {
  const other = side === "A" ? "B" : "A";
  const room = await joinRoom(url, name, { ...network, id: side });
  let timer: ReturnType<typeof setTimeout> | undefined;
  const gone = new Promise<never>((_, reject) => {
    function look(): void {
      clearTimeout(timer);
      if (room.peers.has(other)) return;
      const error = new Error("The other device has left. Start again with a new code.");
      timer = setTimeout(reject, LAST_WORDS_MS, error);
    }
    room.onPresence(look);
    // Whoever shows the code is there first.
    if (side === "B") look();
  });
  const opening = secure(room.channel(other), { verify, timeoutMs: PATIENCE_MS });
  try {
    return await Promise.race([opening.then(work), gone]);
  } finally {
    clearTimeout(timer);
    byId<HTMLDialogElement>("verify").close();
    // The other side hears why before the room goes.
    room.flush().then(room.close, room.close);
  }
}

export async function offerCode(key: string): Promise<void> {
  const { code, room } = await createCode(url, network);
  const shown = element("b", `${code.slice(0, 4)}-${code.slice(4)}`);
  byId("invitation").replaceChildren("Enter this on the other device: ", shown);
  try {
    await pair(room, "A", async (channel) => {
      channel.send(key);
      await channel.close();
    });
  } finally {
    if (shown.isConnected) byId("invitation").replaceChildren();
  }
}

/** Gives the key of the room that the code leads to. */
export async function useCode(code: string): Promise<string> {
  const { room } = await redeemCode(url, code, network);
  byId("invitation").textContent = "Waiting for the other device…";
  try {
    return await pair(room, "B", (channel) => new Promise<string>(channel.onMessage));
  } finally {
    byId("invitation").replaceChildren();
  }
}
