/** The server's end of a paced link. What it has in memory counts against the room's one budget. */
import { tooLarge } from "../../../protocol/batch.ts";
import type { Bytes } from "../../../protocol/bytes.ts";
import type { LinkFrame, ServerFrame } from "../../../protocol/frames.ts";
import { Assembler, MIN_PART_BYTES, Pacer } from "../../../protocol/pacer.ts";
import { encodeValue } from "../../../protocol/value.ts";
import { maxFrameBytes } from "../../shared/sizes.ts";
import type { SessionOfMember } from "../dialect.ts";

/** Whether `frame` would mislead if it came before `earlier`, which is still waiting. */
function mustFollow(frame: ServerFrame, earlier: ServerFrame): boolean {
  if (earlier.type === "welcome") return true;
  if (frame.type !== "here" && frame.type !== "left") return false;
  if (earlier.type === "here" || earlier.type === "left") return earlier.id === frame.id;
  // One who says something and then leaves is heard in that order.
  const leaves = frame.type === "left" && !frame.grace;
  return leaves && "from" in earlier && earlier.from === frame.id;
}

const NO_BYTES = new Uint8Array();
const IN_ORDER: ServerFrame["type"][] = [
  "welcome",
  "mail",
  "gap",
  "live",
  "position",
  "entries",
  "missed",
  "mark",
  "synced",
];

export class PacedLink {
  readonly #session: SessionOfMember<unknown>;
  readonly #pacer: Pacer;
  readonly #assembler = new Assembler();
  /** What the pacer has not finished with, by each packet's first frame. */
  readonly #waiting: { packet: Bytes; frame: ServerFrame }[] = [];
  /** The packet that is coming in parts. Until the room has space for it, echoes are withheld. */
  #upload: { length: number; admitted: boolean; early: Bytes[] } | undefined;
  #owedEcho: number | undefined;
  /** Bytes that have moved either way, and earn the frames that pace them a free pass. */
  #credit = 0;

  constructor(session: SessionOfMember<unknown>) {
    this.#session = session;
    this.#pacer = new Pacer({
      now: () => session.room.now(),
      write: (packet) => {
        this.#credit += packet.length;
        session.write(packet);
      },
      written: (packet) => {
        if (this.#waiting[0]?.packet !== packet) return;
        this.#waiting.shift();
        session.memory.release(packet);
      },
    });
  }

  /** One piece of mail or of a feed may wait here, so that live messages do not starve it. */
  get holdsMail(): boolean {
    return this.#waiting.some(({ frame }) => frame.type === "mail" || frame.type === "entries");
  }

  /** Answers and presence go ahead of the messages that wait. */
  send(packet: Bytes, frames: ServerFrame[]): void {
    const frame = frames[0] as ServerFrame;
    const inOrder =
      IN_ORDER.includes(frame.type) ||
      this.#waiting.some((earlier) => frames.some((each) => mustFollow(each, earlier.frame)));
    if (!inOrder) {
      this.#session.write(packet);
      return;
    }
    if (frames.length > 1 && (frame.type === "here" || frame.type === "left")) {
      // One member's change that must wait is no reason for those of the others to.
      for (const change of frames) this.send(encodeValue([change]), [change]);
      return;
    }
    this.#pacer.send(packet);
    if (!this.#pacer.busy) return;
    // The packet has a copy of the batch, and only that is counted.
    this.#waiting.push({ packet, frame: "batch" in frame ? { ...frame, batch: NO_BYTES } : frame });
    this.#session.memory.hold(packet);
  }

  /** Notes a packet's arrival, and says whether it is only the link's own due. */
  isFree(bytes: number, onlyLinkFrames: boolean): boolean {
    this.#credit += bytes;
    if (!onlyLinkFrames || this.#credit < MIN_PART_BYTES / 2) return false;
    this.#credit -= MIN_PART_BYTES / 2;
    return true;
  }

  /** Gives a packet, if this frame was its last part. */
  take(frame: LinkFrame): Bytes | undefined {
    const { memory, room } = this.#session;
    memory.moved();
    if (frame.type === "echo") {
      this.#pacer.confirm(frame.tag);
    } else if (frame.type === "probe") {
      this.#owedEcho = frame.tag;
      this.resume();
    } else {
      const limit = maxFrameBytes(room.limits.MAX_MESSAGE_BYTES);
      if (frame.size > limit) throw tooLarge("packet", frame.size, limit);
      // A copy, since a view would keep all of the packet that it came in.
      return this.#assemble(frame.size, frame.bytes.slice());
    }
    return undefined;
  }

  #assemble(length: number, bytes: Bytes): Bytes | undefined {
    const { memory } = this.#session;
    this.#upload ??= { length, admitted: false, early: [] };
    const upload = this.#upload;
    const packet = this.#assembler.add({ size: upload.length, bytes });
    if (packet) {
      for (const held of [upload, ...upload.early]) memory.release(held);
      this.#upload = undefined;
    } else if (!upload.admitted) {
      upload.early.push(bytes);
      memory.hold(bytes);
    }
    return packet;
  }

  resume(): void {
    const { memory } = this.#session;
    const upload = this.#upload;
    if (upload && !upload.admitted) {
      if (!memory.admits(upload.length)) {
        // It answers no probe, but shows that the wait is not a dead link's silence.
        if (this.#owedEcho !== undefined) this.#echo(0);
        return;
      }
      upload.admitted = true;
      for (const part of upload.early.splice(0)) memory.release(part);
      memory.hold(upload);
    }
    if (this.#owedEcho === undefined) return;
    this.#echo(this.#owedEcho);
    this.#owedEcho = undefined;
  }

  #echo(tag: number): void {
    this.#session.write(encodeValue([{ type: "echo", tag }]));
  }
}
