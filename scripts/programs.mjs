import { existsSync } from "node:fs";
import { delimiter, join } from "node:path";

export const findProgram = (name) =>
  // Debian keeps servers in /usr/sbin, which is on root's path alone.
  [...(process.env.PATH ?? "").split(delimiter), "/usr/sbin"]
    .map((folder) => join(folder, name))
    .find(existsSync);

const MAC_BROWSERS = [
  "/Applications/Chromium.app/Contents/MacOS/Chromium",
  "/Applications/Google Chrome.app/Contents/MacOS/Google Chrome",
];

export const findChromium = () =>
  process.env.CHROMIUM ||
  ["chromium", "chromium-browser", "google-chrome"].map(findProgram).find(Boolean) ||
  MAC_BROWSERS.find(existsSync);

export const findFirefox = () =>
  process.env.FIREFOX ||
  ["firefox-esr", "firefox"].map(findProgram).find(Boolean) ||
  ["/Applications/Firefox.app/Contents/MacOS/firefox"].find(existsSync);
