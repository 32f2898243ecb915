/** A socket can only be had from `fetch`, so what the Worker has checked goes along in a header. */

/** To a room: an `Entrance`, as a value in base64. */
export const ENTRANCE_HEADER = "Signalbox-Entrance";

/** To a slot: the end of the watcher's token, in ms. */
export const EXPIRES_HEADER = "Signalbox-Expires";
