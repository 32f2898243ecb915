/** `signalbox/e2ee`: channels, feeds and inboxes that the server can neither read nor change. */
export { secureFeed } from "./feed.ts";
export { createIdentity, type Identity, importIdentity } from "./identity.ts";
export { type Inbox, type InboxOptions, openInbox } from "./inbox.ts";
export type { LetterInfo } from "./letters.ts";
export { createKey } from "./modes.ts";
export { type PostOptions, request, sendSealed } from "./post.ts";
export { type SecureOptions, type SecureTx, secure } from "./secure.ts";
