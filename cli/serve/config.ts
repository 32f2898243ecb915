/** `wrangler.toml` in workerd's own terms. It names the variables, and holds none of their values. */
import { wrangler } from "#standalone";

export const SCRIPT_FILE = "worker.js";

const text = (value: string): string => JSON.stringify(value);

export function configOf(variables: string[], trustsProxy: boolean): string {
  const objects = wrangler.durable_objects.bindings;
  const bindings = [
    ...objects.map(
      ({ name, class_name }) =>
        `name = ${text(name)}, durableObjectNamespace = ${text(class_name)}`,
    ),
    ...wrangler.ratelimits.map(({ name, namespace_id, simple }) => {
      const props = text(JSON.stringify({ namespace: namespace_id, ...simple }));
      return `name = ${text(name)}, service = (name = "rates", entrypoint = "RateLimit", props = (json = ${props}))`;
    }),
    ...variables.map((name) => `name = ${text(name)}, fromEnvironment = ${text(name)}`),
    `name = "SIGNALBOX_TRUSTS_PROXY", json = "${trustsProxy}"`,
  ];
  // These keys name the folders of the stored data, and are those of `wrangler dev`.
  const namespaces = objects.map(
    ({ class_name }) =>
      `className = ${text(class_name)}, uniqueKey = "signalbox-${class_name}", enableSql = true`,
  );
  const list = (items: string[]): string => `[${items.map((item) => `(${item})`).join(", ")}]`;
  const date = `compatibilityDate = ${text(wrangler.compatibility_date)}`;
  return `using Workerd = import "/workerd/workerd.capnp";
const config :Workerd.Config = (
  services = [
    (name = "main", worker = (
      modules = [(name = "${SCRIPT_FILE}", esModule = embed "${SCRIPT_FILE}")],
      ${date},
      compatibilityFlags = ${JSON.stringify(wrangler.compatibility_flags)},
      bindings = ${list(bindings)},
      durableObjectNamespaces = ${list(namespaces)},
      durableObjectStorage = (localDisk = "data"),
    )),
    (name = "rates", worker = (modules = [(name = "rates.js", bundled = "/workerd/ratelimit.js")], ${date})),
    # The owner's webhook or login provider may be on this machine or its network. No client chooses a host.
    (name = "internet", network = (allow = ["public", "private"], tlsOptions = (trustBrowserCas = true))),
    (name = "data", disk = (writable = true)),
  ],
  sockets = [(name = "http", service = "main", http = (${trustsProxy ? 'forwardedProtoHeader = "X-Forwarded-Proto"' : ""}))],
);
`;
}
