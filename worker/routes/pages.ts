/** The demo, and the client as ES modules. The build puts both into the Worker's own code. */
import { etag } from "hono/etag";
import { files } from "#assets";
import type { Context, Routes } from "../context.ts";
import { isAtRoot } from "../requests.ts";

const PAGE = "/demo/index.html";

const TYPES: Record<string, string> = {
  html: "text/html; charset=utf-8",
  css: "text/css; charset=utf-8",
  js: "text/javascript; charset=utf-8",
  svg: "image/svg+xml",
};

function contentSecurityPolicy(c: Context): string {
  // Some browsers do not count a socket to the page's own host as 'self'.
  const socket = new URL(c.req.url).origin.replace("http", "ws");
  const own = `script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self' ${socket}`;
  return `default-src 'none'; ${own}; base-uri 'none'; form-action 'none'; frame-ancestors 'none'`;
}

function serve(c: Context, path: string, text: string): Response {
  return c.body(text, 200, {
    "Content-Type": TYPES[path.slice(path.lastIndexOf(".") + 1)] ?? "text/plain",
    "Cache-Control": "no-cache",
    "Content-Security-Policy": contentSecurityPolicy(c),
    "Referrer-Policy": "no-referrer",
    "X-Content-Type-Options": "nosniff",
  });
}

export function addPageRoutes(app: Routes): void {
  const { [PAGE]: page = "", ...others } = files;
  app.get("/*", (c, next) => {
    if (!isAtRoot(c) || !c.var.signalbox.demo) return next();
    // Under a prefix, the page's relative links need the slash.
    const { pathname, search } = new URL(c.req.url);
    return pathname.endsWith("/") ? serve(c, PAGE, page) : c.redirect(`${pathname}/${search}`);
  });
  for (const [path, text] of Object.entries(others)) {
    app.get(path, etag(), (c, next) =>
      path.startsWith("/demo/") && !c.var.signalbox.demo ? next() : serve(c, path, text),
    );
  }
}
