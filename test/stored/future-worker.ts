// The released Worker in the year 2100, so that nothing that it stores has expired when a test opens it.
const now = Date.now;
const ahead = Date.UTC(2100, 0) - Date.UTC(2027, 0);
Date.now = () => now() + ahead;

export * from "../released/b86dcef/source/worker/index.ts";
export { default } from "../released/b86dcef/source/worker/index.ts";
