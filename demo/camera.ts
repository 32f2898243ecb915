/** The camera button, and the pictures of those who have pressed theirs. */
import type { PeerTx } from "signalbox/webrtc";
import { byId, element, showProblem } from "./page.ts";

function show(track: MediaStreamTrack, name: string): HTMLElement {
  const video = Object.assign(element("video"), { autoplay: true, muted: true, playsInline: true });
  video.srcObject = new MediaStream([track]);
  return byId("videos").appendChild(element("figure", video, element("figcaption", name)));
}

/** Gives the function that lets one more peer take part. */
export function wireCamera(): (tx: PeerTx, peerName: () => string) => void {
  const button = byId<HTMLButtonElement>("camera");
  const peers = new Set<PeerTx>();
  let own: { track: MediaStreamTrack; picture: HTMLElement } | undefined;

  async function toggle(): Promise<void> {
    if (own) {
      for (const tx of peers) tx.removeTrack(own.track);
      own.track.stop();
      own.picture.remove();
      own = undefined;
      return;
    }
    const stream = await navigator.mediaDevices.getUserMedia({ video: true });
    const track = stream.getVideoTracks()[0] as MediaStreamTrack;
    own = { track, picture: show(track, "You") };
    for (const tx of peers) tx.addTrack(track);
  }

  button.onclick = async () => {
    button.disabled = true;
    await toggle().catch(showProblem);
    button.disabled = false;
    button.ariaPressed = String(own !== undefined);
  };

  return (tx, peerName) => {
    const pictures = new Map<MediaStreamTrack, HTMLElement>();
    peers.add(tx);
    if (own) tx.addTrack(own.track);
    tx.onTrack((track) => pictures.set(track, show(track, peerName())));
    tx.onTrackRemoved((track) => pictures.get(track)?.remove());
  };
}
