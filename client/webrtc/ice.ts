import type { IceAnswer, IceServer } from "../../protocol/ice.ts";
import { quiet } from "../events.ts";
import { now } from "../host.ts";
import { baseUrl, requestValue, type Service, type ServiceOptions } from "../service.ts";

/** When a list that could not be had is asked for again. */
const RETRY_SECONDS = 20;

async function fetchIce(url: string | URL, options: ServiceOptions): Promise<IceAnswer> {
  return requestValue<IceAnswer>(`${baseUrl(url)}/v1/ice`, options);
}

/** The deployment's STUN servers and fresh TURN credentials, for a connection of your own. */
export function getIceServers(
  url: string | URL,
  options: ServiceOptions = {},
): Promise<IceServer[]> {
  return quiet(fetchIce(url, options).then(({ iceServers }) => iceServers));
}

export interface IceList extends IceAnswer {
  renewAt: number;
  /** The last list that came without a warning. Its credentials may well be valid still. */
  whole: IceServer[];
}

const lists = new WeakMap<Service, Promise<IceList>>();

/** One list for all of a room's peers, renewed at half its life. It never rejects. */
export async function currentIce(service: Service): Promise<IceList> {
  const cached = lists.get(service);
  const old = cached && (await cached);
  if (old && old.renewAt > now()) return old;
  if (lists.get(service) === cached) {
    const failure = ({ message }: Error): IceAnswer => ({
      iceServers: [],
      ttl: RETRY_SECONDS,
      warning: `/v1/ice failed: ${message}`,
    });
    const renewed = (answer: IceAnswer): IceList => {
      const whole = answer.warning ? (old?.whole ?? []) : answer.iceServers;
      const iceServers = [...new Set([...answer.iceServers, ...whole])];
      return { ...answer, iceServers, whole, renewAt: now() + answer.ttl * 500 };
    };
    lists.set(
      service,
      (service.ice && !old ? Promise.resolve(service.ice) : fetchIce(service.url, service.options))
        .catch(failure)
        .then(renewed),
    );
  }
  return lists.get(service) as Promise<IceList>;
}
