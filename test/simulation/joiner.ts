import * as today from "../../client/index.ts";
import { ON_SOCKETS } from "./middleboxes.ts";
import { Network } from "./network.ts";
import { newPageUrl } from "./world.ts";

/** Gives a function that joins on a network of its own, and moves the clock on to the welcome. */
export const joinerOf =
  (world, server, { joinRoom } = today) =>
  async (id, { upgrades = true, ...options } = {}, waitMs = 5000) => {
    const network = new Network(world, server);
    if (!upgrades) network.middlebox = ON_SOCKETS["refuses upgrades"];
    const { WebSocket, fetch } = network;
    let room = null;
    joinRoom(newPageUrl(), "room", { id, WebSocket, fetch, ...options }).then((joined) => {
      room = joined;
    });
    await world.advance(waitMs, () => room);
    return { room, network, server };
  };
