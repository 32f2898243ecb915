/** `/healthz`: whether the service runs, and how it is set up. It holds no value of any setting. */

import { version } from "#assets";
import { readTimeScale } from "../../durable-objects/shared/settings.ts";
import { PROTOCOL } from "../../protocol/frames.ts";
import { accessOf } from "../config.ts";
import type { Routes } from "../context.ts";
import { ProviderKeys } from "../provider-keys.ts";
import { limitRequests } from "../rates.ts";
import { API_HEADERS } from "../responses.ts";

export function addHealthRoutes(app: Routes): void {
  app.get("/healthz", (c) => {
    const { authorize, warnings, secrets, provider, webhook, vapid } = c.var.signalbox;
    const access = accessOf(c.var.signalbox);
    const features = { previousSecret: secrets[1], provider, webhook, push: vapid };
    return c.json({
      status: "ok",
      version,
      protocol: PROTOCOL,
      access: authorize && access !== "tokens" ? "authorize" : access,
      features: Object.entries(features).flatMap(([name, setting]) => (setting ? name : [])),
      warnings,
    });
  });

  // Apart, so that a provider's outage does not take the service out of a load balancer.
  app.get("/healthz/provider", async (c) => {
    const { provider } = c.var.signalbox;
    await limitRequests(c);
    if (provider) await new ProviderKeys(provider.url, readTimeScale(c.env)).check();
    return c.json({ status: provider ? "ok" : "off" }, 200, API_HEADERS);
  });
}
