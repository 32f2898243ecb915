/** One transport's life, from the hello to its end: frames in and out, paced for the link and the server. */
import { Assembler } from "../../protocol/assembler.ts";
import type { Bytes } from "../../protocol/bytes.ts";
import { costOfFrames, spendFrames } from "../../protocol/frame-budget.ts";
import type { ClientFrame, ServerFrame } from "../../protocol/frames.ts";
import { decodeValue, encodeValue } from "../../protocol/value.ts";
import { MIN_PART_BYTES, Window } from "../../protocol/window.ts";
import type { Timer } from "../events.ts";
import { now } from "../host.ts";
import { heartbeatOf, messageLost, unreachable } from "../service.ts";
import type { OpenTransport, Transport, TransportPlan } from "./transport.ts";

export interface SessionPlan extends Omit<TransportPlan, "heard"> {
  /** With no frame, a sign of life. */
  heard(frame?: ServerFrame): void;
  /** It can take more. */
  ready(): void;
}

export interface Session {
  readonly transport: Transport;
  readonly assembler: Assembler;
  /** The packets that wait for the window. Meanwhile, messages are better gathered into larger batches. */
  readonly queue: Bytes[];
  /** Set while the server wants no frames. */
  pause: Timer;
  /** Messages keep their order. Other frames go ahead of those that are large. */
  send(frames: ClientFrame[]): void;
  /** Has it wait for the answers to frames that were sent. */
  expect(frames: ClientFrame[]): void;
  /** Resolves, if it gives a promise, when the last packets have reached the server. */
  close(leaving?: boolean): Promise<unknown> | undefined;
}

/** Its echo confirms no bytes. */
const PROBE: ClientFrame = { type: "probe", tag: 0 };
/** A proxy may pass heartbeats and nothing else. So after this many of them alone, the server is probed. */
const BEATS_BEFORE_PROBE = 4;

/** The answers that frames get. One that has a number is answered with that number. */
const ANSWERS: Record<string, string> = { ack: "acked", probe: "echo" };

const isMessage = (frame: ClientFrame): frame is ClientFrame & { batch: Bytes } => "batch" in frame;

export function openSession(open: OpenTransport, plan: SessionPlan): Session {
  const [assembler, ownWindow, queue] = [new Assembler(), new Window(now), [] as Bytes[]];
  /** How much of the first in the queue has gone. */
  let offset = 0;
  /** The welcome says how many. */
  let framesPerSecond = 0;
  let freeAt = -Infinity;
  /** The answers that are awaited, oldest first. */
  const unanswered: (string | number)[] = [];
  let overdue: Timer;
  let idleBeats = 0;
  let closed = false;

  const write = (...frames: ClientFrame[]): void => transport.send(encodeValue(frames));

  /** With `all` it writes all that waits, because the connection is about to close. */
  function pump(all?: boolean): void {
    const { window = ownWindow } = transport;
    const probe = (): ClientFrame => ({ type: "probe", tag: window.probe() });
    while (queue[0] && (all || window.space > 0)) {
      const [packet, at] = [queue[0], offset];
      const bytes = packet.subarray(at, all ? Infinity : at + window.partSize);
      const probeIsDue = window.sent(bytes.length);
      offset = (at + bytes.length) % packet.length;
      if (!offset) queue.shift();
      if (at || offset) {
        write({ type: "part", size: packet.length, at, bytes }, probe());
      } else {
        transport.send(packet);
        if (probeIsDue) write(probe());
      }
    }
    // The window has shrunk below what was sent since the last probe.
    if (queue[0] && !window.probes[0]) write(probe());
  }

  function awaitAnswers(afresh?: boolean, beats = 2.5): void {
    if (afresh) overdue = void clearTimeout(overdue);
    if (closed || !(unanswered[0] || queue[0])) return;
    overdue ??= setTimeout(
      () => plan.failed(unreachable(), { livedMs: 0, silent: true }),
      beats * plan.patience * heartbeatOf(plan.options),
    );
  }

  function pauseFor(ms: number): void {
    if (ms <= 0) return;
    clearTimeout(session.pause);
    session.pause = setTimeout(() => {
      session.pause = undefined;
      plan.ready();
    }, ms);
  }

  function settle({ type, n, tag }: { type: string; n?: number; tag?: number }): void {
    if (n && n !== unanswered.find(Number.isInteger)) throw messageLost();
    const place = tag ? -1 : unanswered.indexOf(n || type);
    if (place >= 0) unanswered.splice(place, 1);
    // Only the oldest's answer gives more time, or steady traffic would hide one that is lost.
    // So does the window's echo, since what is ahead is getting on.
    if (!place || (tag && type === "echo")) awaitAnswers(true);
  }

  function take(frame: ServerFrame): void {
    if (closed) return;
    settle(frame);
    if (frame.type === "part") {
      const packet = assembler.add(frame);
      if (packet) hear(packet);
    } else if (frame.type === "probe" || frame.type === "mark") {
      // Version 0.2 sends marks beside its probes, and waits for those to come back too.
      write(frame.type === "mark" ? frame : { ...frame, type: "echo" });
    } else if (frame.type === "echo") {
      (transport.window ?? ownWindow).confirm(frame.tag);
      pump();
      plan.ready();
    } else if (frame.type === "slow") {
      pauseFor(frame.ms);
    } else {
      if (frame.type === "welcome") framesPerSecond = frame.limits.frames;
      else if (!framesPerSecond && frame.type !== "error") throw messageLost();
      plan.heard(frame);
    }
  }

  function hear(packet?: Bytes): void {
    if (closed) return;
    idleBeats = packet ? 0 : idleBeats + 1;
    if (idleBeats === BEATS_BEFORE_PROBE && !transport.window) {
      unanswered.push("echo");
      awaitAnswers(false, 1.5);
      write(PROBE);
    }
    // On a slow link, answers wait behind such packets.
    if (packet && packet.length > MIN_PART_BYTES) awaitAnswers(true);
    try {
      if (packet) (decodeValue(packet, true) as ServerFrame[]).forEach(take);
      else plan.heard();
    } catch (cause) {
      // Whatever stands between has spoken in the server's place, or has dropped a message.
      if (!closed) plan.failed(unreachable(cause), { livedMs: 0 });
    }
  }

  const transport = open({
    ...plan,
    heard: hear,
    failed: (error, ending) => closed || plan.failed(error, ending),
  });

  const session: Session = {
    transport,
    assembler,
    queue,
    pause: undefined,

    send(frames) {
      const messages = frames.filter(isMessage);
      const size = messages.reduce((sum, { batch }) => sum + batch.length, 0);
      if (size > MIN_PART_BYTES && messages.length < frames.length) {
        session.send(frames.filter((frame) => !isMessage(frame)));
        session.send(messages);
        return;
      }
      if (size) queue.push(encodeValue(frames));
      else write(...frames);
      pump();
      session.expect(frames);
      freeAt = spendFrames(freeAt, now(), 1 + costOfFrames(frames.length), framesPerSecond);
      pauseFor(freeAt - now());
    },

    expect(frames) {
      for (const { type, n = ANSWERS[type] } of frames as { type: string; n?: number }[])
        if (n) unanswered.push(n);
      awaitAnswers();
    },

    close(leaving) {
      closed = true;
      clearTimeout(session.pause);
      clearTimeout(overdue);
      if (leaving) pump(true);
      return transport.close(leaving);
    },
  };
  return session;
}
