export interface Estimate {
  track: string | null;
  seq: number;
  time: number | null;
  /** null until the track has started. */
  mean: number[] | null;
  /** null too for a filter that has none. */
  covariance: number[][] | null;
  /** There only if the system file has some. */
  outputs?: Record<string, number> | null;
  /** The highest seq that would survive a crash of the server. */
  saved: number;
  /** There only while its recent innovations say that the covariance is not to be believed. */
  healthy?: false;
  /** There only if the track started afresh with this reading. */
  restarted?: true;
}

/** null and NaN are absent. */
export type Values = Record<string, number | null | undefined>;

/** A value and its standard deviation for some states, applied before the reading. */
export type Reset = Record<string, [number | null, number | null]>;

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
  /** Steps need not wait for each other: they are applied in the order of the calls. */
  step(values: Values, time?: number | null, reset?: Reset | null): Promise<Estimate>;
  /** A refused reading has its error in its place. On a private track, many readings share a message. */
  stepMany(readings: { values: Values; time?: number | null; reset?: Reset }[]): Promise<(Estimate | RefusedError)[]>;
  /** The estimate of a named track so long after its latest reading. */
  forecast(seconds: number): Promise<Estimate>;
  /** Closes the connection, after the steps so far. */
  close(): Promise<void>;
}

export interface Frame {
  /** `seen` is where the reading alone puts each state. */
  estimates: (Estimate & { values?: Values; seen?: (number | null)[]; truth?: (number | null)[] })[];
  /** Of the whole model, since the server started. `clock` is in seconds. */
  totals: { clock: number; readings: number; steps: number; step_seconds: number };
}

export interface WatchOptions extends Pick<Options, "track" | "token" | "WebSocket"> {
  onFrame(frame: Frame): void;
  /** The connection failed or closed. It is tried again until the watching is stopped. */
  onLost?(): void;
}

/** Follows a track on the model whose stream is at `url`, without taking it. Gives the function that stops this. */
export function watch(url: string, options: WatchOptions): () => void;
