import { launchChromium, startSite } from "./chromium.ts";
import { test as base } from "./fixtures.ts";

/** `test`, with `openPage`. An uncaught error or an unhandled rejection in a page fails the test. */
export const browserTest = (entry = "browser/page.ts") =>
  base.extend({
    chromium: [
      // biome-ignore lint/correctness/noEmptyPattern: vitest reads a fixture's needs from this pattern.
      async ({}, use) => {
        const [browser, site] = await Promise.all([launchChromium(), startSite(entry)]);
        await use({ browser, site });
        await browser.close();
        site.close();
      },
      { scope: "file" },
    ],
    openPage: async ({ chromium: { browser, site }, own }, use) => {
      const errors = [];
      await use(async ({ url = site.url, init, ...options } = {}) => {
        const page = await own(await browser.newContext(options)).newPage();
        page.on("pageerror", (error) => errors.push(error));
        if (init) await page.addInitScript(init);
        await page.goto(url);
        return page;
      });
      if (errors.length) throw errors[0];
    },
  });
