import { SECRET } from "../support/fixtures.ts";

/** Subscribes, and notes the entries, gaps and errors that come, in their order. */
export function follow(feed, options) {
  const events = [];
  const infos = [];
  feed.onGap((gap) => events.push(gap));
  feed.onError(({ code }) => events.push({ code }));
  const stop = feed.subscribe((data, info) => {
    events.push(data);
    infos.push(info);
  }, options);
  return { events, infos, stop };
}

export const publishAll = (feed, items) => Promise.all(items.map((item) => feed.publish(item)));

export const dataOf = ({ entries }) => entries.map(({ data }) => data);

export const admin = (server, path, method) =>
  fetch(`${server.url}/v1/admin/rooms/${path}`, {
    method,
    headers: { Authorization: `Bearer ${SECRET}` },
  });

export const feedsIn = async (server, room) => (await (await admin(server, room)).json()).feeds;
