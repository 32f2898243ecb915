export { ref } from "@vue/reactivity";
export * from "./page.ts";
