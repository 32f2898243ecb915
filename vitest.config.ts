import { cloudflareTest } from "@cloudflare/vitest-plugin";
import { defineConfig } from "vitest/config";

process.env.CLOUDFLARE_CF_FETCH_ENABLED = "false";
// Each test file has a process of its own, which would compile Miniflare and Playwright anew.
process.env.NODE_COMPILE_CACHE ??= `${import.meta.dirname}/node_modules/.cache/node`;

// Deadlines are generous: they only bound a test that has already failed.
const shared = {
  testTimeout: 90_000,
  hookTimeout: 90_000,
  expect: { poll: { timeout: 30_000, interval: 20 } },
};

/** `npm run test:quick`: the most that about a minute covers, with no browser. */
const QUICK = [
  "test/{protocol,stored,feeds}/*.test.ts",
  "test/simulation/{histories,networks,fairness,restore,upkeep,crowds,replies}.test.ts",
  "test/service/{delivery,curl,bad-input,identity,slots,transient}.test.ts",
  "test/manual/{layout,lists,protocol}.test.ts",
];

export default defineConfig(({ mode }) => ({
  test: {
    // Most tests wait on sockets and leases, so more workers than cores is quicker.
    maxWorkers: 4,
    maxConcurrency: 12,
    silent: "passed-only",
    globalSetup: "test/support/build.ts",
    projects: [
      {
        plugins: [cloudflareTest({ wrangler: { configPath: "./wrangler.toml" } })],
        test: {
          ...shared,
          name: "workerd",
          include: [mode === "quick" ? "test/workerd/*-life.test.ts" : "test/workerd/*.test.ts"],
        },
      },
      {
        // The simulation runs the objects' own classes, and plays the platform.
        resolve: {
          alias: { "cloudflare:workers": `${import.meta.dirname}/test/simulation/workers.ts` },
        },
        test: {
          ...shared,
          name: "node",
          include: mode === "quick" ? QUICK : ["test/**/*.test.ts"],
          exclude: ["test/workerd/**"],
        },
      },
    ],
  },
}));
