// docs/protocol.md is enough to write a client from: minimal-client.ts uses nothing else.
import { expect } from "vitest";
import { collect, test } from "../support/fixtures.ts";
import { minimalClient } from "./minimal-client.ts";

const soon = (read) => expect.poll(read, { timeout: 10_000 });
const framesOf = (client, type) => client.frames.filter((frame) => frame.type === type);
const dataOf = (client) => client.messages.map(({ data }) => data);

test("mail for an absent member arrives in order, numbered across senders", async ({
  serve,
  lobby,
  own,
}) => {
  const server = await serve();
  const [alice, carol] = ["alice", "carol"].map((id) => own(minimalClient(server.ws, lobby, id)));
  for (const text of ["one", "two"]) alice.send("bob", text);
  await soon(() => alice.unanswered.size).toBe(0);
  carol.send("bob", "three");
  await soon(() => carol.unanswered.size).toBe(0);

  const bob = own(minimalClient(server.ws, lobby, "bob"));
  await soon(() => bob.messages).toEqual([
    { seq: 1, from: "alice", data: "one" },
    { seq: 2, from: "alice", data: "two" },
    { seq: 3, from: "carol", data: "three" },
  ]);
});

test("a cursor resumes after a restart, and only an ack deletes", async ({ serve, lobby, own }) => {
  const server = await serve();
  const [alice, bob] = ["alice", "bob"].map((id) => own(minimalClient(server.ws, lobby, id)));
  for (const text of ["one", "two"]) alice.send("bob", text);
  await soon(() => dataOf(bob)).toEqual(["one", "two"]);
  bob.ack(1, 1);
  await soon(() => framesOf(bob, "acked").length).toBe(1);
  bob.close(4000);
  alice.send("bob", "three");
  await soon(() => alice.unanswered.size).toBe(0);

  await server.restart();
  bob.frames.length = 0;
  bob.connect();
  await soon(() => dataOf(bob)).toEqual(["one", "two", "three"]);
  expect(bob.frames[0]).toMatchObject({ type: "welcome", after: 2, reset: false });
  // The server left the first two out. It was not the client that skipped them.
  expect(framesOf(bob, "mail").map(({ seq }) => seq)).toEqual([3]);

  const successor = own(minimalClient(server.ws, lobby, "bob"));
  await soon(() => dataOf(successor)).toEqual(["two", "three"]);
  await soon(() => framesOf(bob, "error")).toMatchObject([{ code: "replaced" }]);
});

test("a repeated or unanswered send is stored once", async ({ serve, lobby, own }) => {
  const server = await serve();
  const [alice, bob] = ["alice", "bob"].map((id) => own(minimalClient(server.ws, lobby, id)));
  const repeated = alice.send("bob", "repeated");
  await soon(() => alice.unanswered.size).toBe(0);
  alice.write(repeated);
  await soon(() => framesOf(alice, "stored").map(({ n }) => n)).toEqual([1, 1]);

  // This is stored, but alice stops listening before the answer.
  alice.send("bob", "answer lost");
  alice.close(4000);
  await soon(() => dataOf(bob)).toEqual(["repeated", "answer lost"]);
  alice.send("bob", "never sent");
  expect(alice.unanswered.size).toBe(2);

  await server.restart();
  alice.connect();
  await soon(() => alice.unanswered.size).toBe(0);
  bob.connect();
  await soon(() => dataOf(bob)).toEqual(["repeated", "answer lost", "never sent"]);
});

test("JSON, text and bytes pass to and from the project's client", async ({
  serve,
  join,
  lobby,
  own,
}) => {
  const server = await serve();
  const alice = await join(server, "alice");
  const received = collect(alice.onMessage);
  const bob = own(minimalClient(server.ws, lobby, "bob"));
  const samples = [
    { list: [1, null, "é\n", "\u00000:1"] },
    "two\nlines ✓",
    new Uint8Array([0, 10, 255]),
  ];
  for (const data of samples) {
    bob.send("alice", data);
    await alice.send("bob", data);
  }
  await soon(() => dataOf(bob)).toEqual(samples);
  await soon(() => received).toEqual(samples);
  expect(alice.errors).toEqual([]);
});
