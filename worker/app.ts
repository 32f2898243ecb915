import { Hono } from "hono";
import { SignalboxError } from "../protocol/errors.ts";
import { readConfig } from "./config.ts";
import type { AppEnv, AppOptions, Routes } from "./context.ts";
import { onError } from "./errors.ts";
import { checkOrigin } from "./origins.ts";
import { addAdminRoutes } from "./routes/admin.ts";
import { addCodeRoutes } from "./routes/codes.ts";
import { addDcpRoutes } from "./routes/dcp.ts";
import { addDialectRoutes } from "./routes/dialects.ts";
import { addHealthRoutes } from "./routes/health.ts";
import { addIceRoutes } from "./routes/ice.ts";
import { addPageRoutes } from "./routes/pages.ts";
import { addPeerJsRoutes } from "./routes/peerjs.ts";
import { addPlainRoutes } from "./routes/plain.ts";
import { addPollingRoutes } from "./routes/polling.ts";
import { addPushRoutes } from "./routes/push.ts";
import { addRoomRoutes, explainRoomPath } from "./routes/rooms.ts";
import { addSlotRoutes } from "./routes/slots.ts";

function serviceRoutes(): Routes {
  const routes = new Hono<AppEnv>();
  addHealthRoutes(routes);
  addRoomRoutes(routes);
  addPlainRoutes(routes);
  addPollingRoutes(routes);
  addPushRoutes(routes);
  addIceRoutes(routes);
  addCodeRoutes(routes);
  addAdminRoutes(routes);
  addDialectRoutes(routes);
  addDcpRoutes(routes);
  addPeerJsRoutes(routes);
  addPageRoutes(routes);
  // Last, because a slot's address is a whole path by itself.
  addSlotRoutes(routes);
  return routes;
}

/** The service as a Hono app. Export it as a Worker, or mount it with `app.route(prefix, …)`. */
export function createApp(options: AppOptions = {}): Routes {
  const app = new Hono<AppEnv>();
  app.onError(onError);
  app.use((c, next) => {
    c.set("signalbox", { ...readConfig(c.env), ...options });
    return checkOrigin(c, next);
  });

  const routes = serviceRoutes();
  app.route("/", routes);
  // For clients that take only a base URL.
  app.route("/t/:signalboxToken", routes);

  app.all("*", (c) => {
    throw (
      explainRoomPath(c.req.path) ??
      new SignalboxError("not_found", `Signalbox has no such ${c.req.method} route. Check the URL`)
    );
  });
  return app;
}
