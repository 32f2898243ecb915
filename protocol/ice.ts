export interface IceServer {
  urls: string | string[];
  username?: string;
  credential?: string;
}

/** The answer of `GET /v1/ice`. */
export interface IceAnswer {
  iceServers: IceServer[];
  /** Seconds for which the list holds. It is relative, so that a wrong clock does no harm. */
  ttl: number;
  /** Why there is no TURN server in the list, although one is configured. */
  warning?: string;
}
