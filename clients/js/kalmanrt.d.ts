export interface Estimate {
  track: string | null;
  seq: number;
  time: number | null;
  /** null until the track has started. */
  mean: number[] | null;
  /** null too for a filter that has none. */
  covariance: number[][] | null;
  /** The highest seq that would survive a crash of the server. */
  saved: number;
}

export interface Options {
  /** Without a name the track is private, and ends with the client. */
  track?: string;
  token?: string;
  /** For a connection, and for each reply. Default 30. */
  timeoutSeconds?: number;
  /** How long to go on trying after a lost connection. Default 60. */
  retrySeconds?: number;
  /** How many unsaved readings to keep for resending. Default 10,000. */
  buffer?: number;
  /** The WebSocket class, where there is no global one. */
  WebSocket?: new (url: string, protocols?: string[]) => unknown;
}

/** The service cannot be reached, or cannot be used. */
export class ClientError extends Error {}

/** The service refused a reading, and its track is as it was. */
export class RefusedError extends ClientError {
  code: string;
}

/** One track on the model whose stream is at `url`. It connects at its first step. */
export class Client {
  constructor(url: string, options?: Options);
  /** null and NaN are absent. Steps need not wait for each other: they are applied in the order of the calls. */
  step(values: Record<string, number | null | undefined>, time?: number | null): Promise<Estimate>;
  /** Closes the connection, after the steps so far. */
  close(): Promise<void>;
}
