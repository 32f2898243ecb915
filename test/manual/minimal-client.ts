// A client for mail, written from docs/protocol.md alone. The caller reconnects and acknowledges.

function encodeValue(value) {
  const runs = [];
  let size = 0;
  const json = JSON.stringify(value, (_, item) => {
    if (typeof item === "string" && item[0] === "\0") return `\0${item}`;
    if (!(item instanceof Uint8Array)) return item;
    runs.push(item);
    size += item.length;
    return `\0${size - item.length}:${item.length}`;
  });
  return Buffer.concat(runs.length ? [Buffer.from(`${json}\n`), ...runs] : [Buffer.from(json)]);
}

function decodeValue(bytes) {
  const end = bytes.includes(10) ? bytes.indexOf(10) : bytes.length;
  return JSON.parse(bytes.toString("utf8", 0, end), (_, item) => {
    if (typeof item !== "string" || item[0] !== "\0") return item;
    if (item[1] === "\0") return item.slice(1);
    const [offset, length] = item.slice(1).split(":").map(Number);
    return bytes.subarray(end + 1 + offset, end + 1 + offset + length);
  });
}

function encodeBatch(data) {
  const kind = data instanceof Uint8Array ? 2 : typeof data === "string" ? 3 : 1;
  const body = kind === 1 ? encodeValue(data) : Buffer.from(data);
  const head = Buffer.from([0, 0, 0, 0, kind, 0]);
  head.writeUInt32BE(body.length);
  // A Buffer has a toJSON, which would hide it from encodeValue.
  return new Uint8Array(Buffer.concat([head, body]));
}

function* decodeBatch(batch) {
  for (let at = 0; at < batch.length; ) {
    const kind = batch[at + 4] & 15;
    const start = at + 6 + batch[at + 5];
    at = start + batch.readUInt32BE(at);
    const body = batch.subarray(start, at);
    if (kind === 1) yield decodeValue(body);
    else if (kind === 2) yield new Uint8Array(body);
    else yield kind === 3 ? body.toString() : undefined;
  }
}

export function minimalClient(base, room, id) {
  const hello = { id, client: crypto.randomUUID(), attempt: 0, life: undefined, after: undefined };
  const [messages, frames, unanswered] = [[], [], new Map()];
  let [socket, n, welcomed] = [null, 0, false];
  const write = (frame) => welcomed && socket.send(encodeValue([frame]));

  function receive(frame) {
    frames.push(frame);
    if (frame.type === "welcome") {
      welcomed = true;
      Object.assign(hello, { life: frame.life, after: frame.after });
      for (const send of unanswered.values()) write(send);
    } else if (frame.type === "mail") {
      let seq = frame.seq;
      for (const data of decodeBatch(frame.batch)) {
        if (seq > hello.after && data !== undefined) messages.push({ seq, from: frame.from, data });
        hello.after = Math.max(hello.after, seq++);
      }
    } else if (frame.type === "gap") hello.after = Math.max(hello.after, frame.last);
    else if (frame.type === "mark") write({ type: "mark", tag: frame.tag });
    else if (frame.type === "stored") unanswered.delete(frame.n);
    else if (frame.type === "refused" && frame.code !== "mailbox_full") unanswered.delete(frame.n);
    else if (frame.type === "space") for (const send of unanswered.values()) write(send);
  }

  function close(code = 1000) {
    welcomed = false;
    if (socket) socket.onmessage = null;
    socket?.close(code);
  }

  function connect() {
    close(4000);
    hello.attempt++;
    const path = encodeURIComponent(room.replace(/^[.~]/, "~$&"));
    const protocols = ["signalbox.v1", `hello.${encodeValue(hello).toString("base64url")}`];
    const opened = new WebSocket(`${base}/v1/rooms/${path}`, protocols);
    const heartbeat = setInterval(() => opened.readyState === 1 && opened.send("ping"), 10_000);
    socket = opened;
    socket.binaryType = "arraybuffer";
    socket.onclose = () => clearInterval(heartbeat);
    socket.onmessage = ({ data }) => {
      if (data !== "pong") decodeValue(Buffer.from(data)).forEach(receive);
    };
  }

  function send(to, data) {
    const frame = { type: "send", to: to.normalize("NFC"), n: ++n, batch: encodeBatch(data) };
    unanswered.set(frame.n, frame);
    write(frame);
    return frame;
  }

  const ack = (first, last) => write({ type: "ack", ranges: [[first, last]] });
  connect();
  return { messages, frames, unanswered, connect, close, send, write, ack };
}
