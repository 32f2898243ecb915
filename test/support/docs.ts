import { readFileSync } from "node:fs";

/** The code blocks of a page in one language, pointed at a server that the test started. */
export function examplesIn(page, language, server) {
  const blocks = readFileSync(page, "utf8").matchAll(
    new RegExp(`^\`\`\`${language}\\n(.*?)^\`\`\``, "gms"),
  );
  return [...blocks].map(([, code]) =>
    code.replaceAll("localhost:8787", `127.0.0.1:${server.port}`),
  );
}
