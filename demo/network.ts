/** "Go offline": the client is handed a network that can be cut, and has to cope by itself. */

const lines = new Set<WebSocket | RTCDataChannel>();
let offline = false;

function track<Line extends WebSocket | RTCDataChannel>(line: Line): Line {
  lines.add(line);
  line.addEventListener("close", () => lines.delete(line));
  return line;
}

/** The deployment is wherever this page came from. */
export const url: URL = new URL(".", location.href);

export const network = {
  WebSocket: class extends WebSocket {
    constructor(address: string, protocols: string[]) {
      if (offline) throw new Error("Offline");
      super(address, protocols);
      track(this);
    }
  },
  fetch: (...request: Parameters<typeof fetch>): Promise<Response> =>
    offline ? Promise.reject(new Error("Offline")) : fetch(...request),
  // Some browsers have WebRTC turned off, and then stay on the mailbox.
  RTCPeerConnection:
    globalThis.RTCPeerConnection &&
    class extends RTCPeerConnection {
      override createDataChannel(label: string, init?: RTCDataChannelInit): RTCDataChannel {
        return track(super.createDataChannel(label, init));
      }
    },
};

export const isOffline = (): boolean => offline;

export function setOffline(value: boolean): void {
  offline = value;
  if (offline) for (const line of lines) line.close();
  // As a browser would, which also ends a long poll or a wait between two tries.
  dispatchEvent(new Event("online"));
}
