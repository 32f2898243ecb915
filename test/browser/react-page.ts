// What the pages of `react.test.ts` find in the global `lib`.
export * as React from "react";
export { createRoot } from "react-dom/client";
export * from "../../client/index.ts";
export * from "../../client/offline/index.ts";
export * from "../../client/react/index.ts";
export { readOutbox } from "./page.ts";
