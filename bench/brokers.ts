// The brokers that also keep messages, each as a durable queue. See contenders.ts for the interface.
import { spawn } from "node:child_process";
import { once } from "node:events";
import { rmSync, writeFileSync } from "node:fs";
import { userInfo } from "node:os";
import { jetstream, jetstreamManager } from "@nats-io/jetstream";
import { wsconnect } from "@nats-io/nats-core";
import mqtt from "mqtt";
import { findProgram } from "../scripts/programs.mjs";
import { freePort, untilListening } from "../test/support/programs.ts";
import { temporaryFolder } from "../test/support/server.ts";

async function startBroker(program, configure) {
  const [port, folder] = [await freePort(), temporaryFolder()];
  writeFileSync(`${folder}/config`, configure(port, folder));
  const child = spawn(findProgram(program), ["-c", `${folder}/config`], { stdio: "ignore" });
  const kill = () => child.kill("SIGKILL");
  process.on("exit", kill);
  await untilListening(child, port);
  return {
    port,
    async stop() {
      kill();
      await once(child, "exit");
      rmSync(folder, { recursive: true, force: true });
    },
  };
}

/** A broker carries bytes alone. Texts are the small messages, and are turned back as an app would. */
const textOrBytes = (bytes) =>
  bytes.length > 256 ? bytes : Buffer.from(bytes.buffer, bytes.byteOffset, bytes.length).toString();

/** `publish` gives a promise of the broker's confirmation. Closing waits for all of those. */
function memberOf(publish, close) {
  const confirmations = [];
  const send = (data) => void confirmations.push(publish(data));
  return {
    send,
    sendLive: send,
    broadcast: send,
    close: () => Promise.all(confirmations).then(close),
  };
}

/** A stream in files for each room, and a durable pull consumer with explicit acks for each reader. */
export async function jetStream() {
  const { port, stop } = await startBroker(
    "nats-server",
    (port, folder) => `listen: "127.0.0.1:-1"
      jetstream { store_dir: "${folder}" }
      websocket { listen: "127.0.0.1:${port}", no_tls: true }`,
  );
  const connect = () => wsconnect({ servers: `ws://127.0.0.1:${port}` });
  const operator = await connect();
  const { streams, consumers } = await jetstreamManager(operator);
  const addReader = (room, id, subject) =>
    consumers.add(room, { durable_name: id, ack_policy: "explicit", filter_subject: subject });
  return {
    stop: () => operator.close().then(stop),
    async prepareGreeting(room, id) {
      await addReader(room, id, `${room}.${id}`);
      await jetstream(operator).publish(`${room}.${id}`, "hello");
    },
    async join(room, id, onData, greet) {
      const connection = await connect();
      const client = jetstream(connection, { timeout: 60_000 });
      const isFirst = !greet && (id === "0" || id === "host");
      if (isFirst) {
        const subjects = [`${room}.*`];
        await streams.add({ name: room, subjects, storage: "file", retention: "interest" });
      } else if (!greet) {
        await addReader(room, id, `${room}.all`);
      }
      const callback = (message) => {
        onData(textOrBytes(message.data));
        message.ack();
      };
      const reading =
        !isFirst && (await (await client.consumers.get(room, id)).consume({ callback }));
      return memberOf(
        (data) => client.publish(`${room}.all`, data),
        async () => {
          if (reading) reading.stop();
          await connection.flush();
          await connection.close();
        },
      );
    },
  };
}

/** QoS 1 and persistent sessions. By default it would drop all beyond 1,000 queued messages. */
export async function mosquitto() {
  const { port, stop } = await startBroker("mosquitto", (port, folder) =>
    [
      `listener ${port} 127.0.0.1`,
      `user ${userInfo().username}`,
      "allow_anonymous true",
      "persistence true",
      `persistence_location ${folder}/`,
      "max_queued_messages 100000",
      "set_tcp_nodelay true",
      "",
    ].join("\n"),
  );
  async function connect(room, id, onData) {
    const options = { clientId: `${room} ${id}`, clean: false };
    const client = mqtt.connect(`mqtt://127.0.0.1:${port}`, options);
    client.stream.setNoDelay(true);
    client.on("message", (_topic, payload) => onData(textOrBytes(payload)));
    await once(client, "connect");
    return client;
  }
  const operator = await connect("", "operator");
  return {
    stop: () => operator.endAsync().then(stop),
    async prepareGreeting(room, id) {
      const client = await connect(room, id);
      await client.subscribeAsync(`${room}/${id}`, { qos: 1 });
      await client.endAsync();
      await operator.publishAsync(`${room}/${id}`, "hello", { qos: 1 });
    },
    async join(room, id, onData, greet) {
      const client = await connect(room, id, onData);
      if (id !== "0" && !greet) await client.subscribeAsync(`${room}/all`, { qos: 1 });
      return memberOf(
        (data) => client.publishAsync(`${room}/all`, data, { qos: 1 }),
        () => client.endAsync(),
      );
    },
  };
}
