/** The demo, and the client as ES modules. The build puts both into the Worker's own code. */
import { etag } from "hono/etag";
import { files } from "#assets";
import type { Context, Routes } from "../context.ts";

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
  for (const [path, text] of Object.entries(files)) {
    const routes = path === "/demo/index.html" ? ["/", "//"] : [path];
    app.on("GET", routes, etag(), (c) => {
      // Under a prefix, the page's relative links need the slash.
      const { pathname, search } = new URL(c.req.url);
      if (routes.length > 1 && !pathname.endsWith("/")) return c.redirect(`${pathname}/${search}`);
      return serve(c, path, text);
    });
  }
}
