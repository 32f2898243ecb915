/** Hands the room's key to another device: a code finds it, and six digits prove it. */
import { createCode, mkMailbox, redeemCode } from "signalbox";
import { type SecureTx, secure } from "signalbox/e2ee";
import { network, url } from "./network.ts";
import { byId, element } from "./page.ts";

function verify(digits: string): Promise<boolean> {
  const dialog = byId<HTMLDialogElement>("verify");
  byId("digits").textContent = `${digits.slice(0, 3)} ${digits.slice(3)}`;
  dialog.returnValue = "";
  dialog.showModal();
  return new Promise((resolve) => {
    dialog.onclose = () => resolve(dialog.returnValue === "yes");
  });
}

async function pair(room: string, side: "A" | "B", timeoutMs: number): Promise<SecureTx> {
  const tx = await mkMailbox(url, { ...network, room, side });
  try {
    return await secure(tx, { verify, timeoutMs });
  } catch (error) {
    byId<HTMLDialogElement>("verify").close();
    // The other side hears why before the transport goes.
    tx.flush().then(tx.close, tx.close);
    throw error;
  }
}

const PATIENCE_MS = 10 * 60_000;

export async function offerCode(key: string): Promise<void> {
  const { code, room } = await createCode(url, network);
  const shown = element("b", `${code.slice(0, 4)}-${code.slice(4)}`);
  byId("invitation").replaceChildren("Enter this on the other device: ", shown);
  try {
    const channel = await pair(room, "A", PATIENCE_MS);
    channel.send(key);
    await channel.close();
  } finally {
    if (shown.isConnected) byId("invitation").replaceChildren();
  }
}

/** Gives the key of the room that the code leads to. */
export async function useCode(code: string): Promise<string> {
  const { room } = await redeemCode(url, code, network);
  byId("invitation").textContent = "Waiting for the other device…";
  try {
    const channel = await pair(room, "B", PATIENCE_MS);
    return await new Promise(channel.onMessage);
  } finally {
    byId("invitation").replaceChildren();
  }
}
