/** The part that uses HTTP where sockets do not work, and moves back once they do. */
import type { Bytes } from "../../protocol/bytes.ts";
import { HEARTBEAT_MS, type ServerFrame } from "../../protocol/frames.ts";
import { decodeValue } from "../../protocol/value.ts";
import { TransportChoice } from "../connection/choice.ts";
import { httpTransport } from "../connection/http.ts";
import type { Session } from "../connection/session.ts";
import { helloOffer, socketClassOf } from "../connection/socket.ts";
import { openImpatiently, STALL_MS } from "../connection/stalls.ts";
import type { Transport, TransportPlan } from "../connection/transport.ts";
import { startTrials } from "../connection/trials.ts";
import type { Timer, Unsubscribe } from "../events.ts";
import { heartbeatOf, request } from "../service.ts";
import type { RoomClient } from "./client.ts";

const LONGEST_GAP_MS = 120_000;

/** Gives what says which transport is in use. */
export function addFallback(client: RoomClient, room: string): TransportChoice {
  const { connection, service, url } = client;
  const hasSockets = !!socketClassOf(service.options);
  const choice = new TransportChoice(hasSockets, heartbeatOf(service.options));
  /** The latest that was welcomed. */
  let session: Session | undefined;
  /** The polls that a socket is taking over from. Live messages still come by them meanwhile. */
  let [polls, retiring]: (Transport | undefined)[] = [];
  let stopTrials: Unsubscribe | undefined;
  let timer: Timer;
  let trials = 0;

  function openHttp(plan: TransportPlan): Transport {
    const hearLive = (packet: Bytes): void => {
      for (const frame of decodeValue(packet, true) as ServerFrame[])
        if (frame.type === "live") client.receive(frame);
    };
    const own: Transport = httpTransport({
      ...plan,
      base: service.url as string,
      room,
      heard: (packet) => (own === retiring ? packet && hearLive(packet) : plan.heard(packet)),
    });
    polls = own;
    return { ...own, close: (leaving) => (own === retiring ? undefined : own.close(leaving)) };
  }

  /** A socket that fails before it has been heard from is followed by HTTP at once. */
  connection.openTransport = (plan) => {
    if (choice.kind === "http") return openHttp(plan);
    const body = plan.hello();
    let socket: Transport | undefined;
    const transport = {} as Transport;
    const fallBack = (): void => {
      socket?.close();
      choice.record({});
      Object.assign(transport, openHttp(plan));
    };
    try {
      socket = openImpatiently(
        {
          ...plan,
          // A socket that takes over from polls may take as long as its trial could.
          openMs: retiring ? HEARTBEAT_MS : STALL_MS,
          // Renewing a session that is not there changes nothing.
          queue: () => request(`${url}/renew`, plan.options, { method: "POST", body }),
          failed: (error, ending) =>
            ending?.livedMs === undefined ? fallBack() : plan.failed(error, ending),
        },
        helloOffer(body),
      );
      Object.assign(transport, socket);
    } catch {
      // A page's policy may forbid sockets.
      fallBack();
    }
    return transport;
  };

  /** Another transport would have to begin a large packet again. */
  const isInTransfer = (): unknown => session?.assembler.received || session?.queue[0];

  function moveToSocket(): void {
    stopTrials?.();
    if (isInTransfer()) {
      timer = setTimeout(moveToSocket, HEARTBEAT_MS);
      return;
    }
    [choice.kind, retiring] = ["websocket", polls];
    connection.dial();
  }

  function stop(): void {
    clearTimeout(timer);
    stopTrials?.();
    retiring = session = void retiring?.close();
  }

  client.parts.push({
    receive({ type }) {
      if (type !== "welcome") return;
      stop();
      ({ session } = connection);
      if (choice.kind === "websocket") {
        timer = setTimeout(() => {
          trials = 0;
        }, 6 * HEARTBEAT_MS);
      } else if (hasSockets) {
        stopTrials = startTrials({
          url,
          options: connection.options ?? {},
          holdMs: choice.socketsKeepDying ? choice.provenMs : 0,
          gapMs: () => Math.min(STALL_MS * 2 ** trials++, LONGEST_GAP_MS),
          passed: moveToSocket,
        });
      }
    },
    down(_error, ending) {
      // However long it lived, one that could not finish a large packet has not proved itself.
      if (ending)
        choice.record(!session ? {} : isInTransfer() ? { ...ending, livedMs: 0 } : ending);
      stop();
    },
    close: stop,
  });
  return choice;
}
