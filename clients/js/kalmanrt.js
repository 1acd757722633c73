// A client for the kalmanrt service. It reconnects and resends unseen by its caller. Types: kalmanrt.d.ts.

const PROBE = Number.MAX_SAFE_INTEGER; // a seq that is surely ahead, so that the reply tells the right one
const READINGS_PER_MESSAGE = 256;
const FIRST_PAUSE_MS = 50;
const LONGEST_PAUSE_MS = 2000;

export class ClientError extends Error {}

export class RefusedError extends ClientError {
  constructor({ code, message }) {
    super(message);
    this.code = code;
  }
}

/** A failure that is worth another try. */
class Interruption extends Error {}

// JSON would turn an infinity into null, which means absent. As text, the server refuses it by name.
const plain = (value) => (value === Infinity || value === -Infinity ? String(value) : value);

// A browser cannot set a socket's headers, so the token goes as a subprotocol, in base64url.
function subprotocols(token) {
  if (!token) return [];
  const encoded = btoa(String.fromCharCode(...new TextEncoder().encode(token)));
  return ["kalmanrt", `bearer.${encoded.replaceAll("+", "-").replaceAll("/", "_").replaceAll("=", "")}`];
}

export function watch(url, { track = "", token, onFrame, onLost, WebSocket = globalThis.WebSocket }) {
  const address = `${url.replace(/\/stream$/, "/watch")}?track=${encodeURIComponent(track)}`;
  let socket;
  let timer;
  const open = (pause) => {
    socket = new WebSocket(address, subprotocols(token));
    socket.onmessage = ({ data }) => {
      pause = FIRST_PAUSE_MS;
      onFrame(JSON.parse(data));
    };
    socket.onclose = socket.onerror = () => {
      socket.onclose = socket.onerror = null;
      timer = setTimeout(open, pause, Math.min(2 * pause, LONGEST_PAUSE_MS));
      onLost?.();
    };
  };
  open(FIRST_PAUSE_MS);
  return () => {
    clearTimeout(timer);
    socket.onmessage = socket.onclose = socket.onerror = null;
    if (socket.readyState === 0) socket.onopen = () => socket.close(); // closing it now would count as a failure
    else socket.close();
  };
}

export class Client {
  #url;
  #options;
  #socket = null;
  #seq = null; // of the last reading that was answered; null until the server has said
  #unsaved = []; // the readings up to that one
  #isUnanswered = false; // the reading after that one has been sent
  #takeover = null;
  #id = [0, 1, 2].map(() => Math.random().toString(36).slice(2)).join(""); // tells clients apart; it is no secret
  #turn = Promise.resolve();

  constructor(url, options = {}) {
    this.#url = url;
    this.#options = { timeoutSeconds: 30, retrySeconds: 60, buffer: 10_000, WebSocket: globalThis.WebSocket, ...options };
    if (!this.#options.WebSocket) {
      throw new ClientError("There is no WebSocket here. Use Node 22 or newer, or give one in the options.");
    }
  }

  step(values, time = null, reset = null) {
    return this.stepMany([{ values, time, reset }]).then(([result]) => {
      if (result instanceof RefusedError) throw result;
      return result;
    });
  }

  stepMany(readings) {
    const copies = readings.map(({ values, time = null, reset }) => ({
      values: Object.fromEntries(Object.entries(values).map(([name, value]) => [name, plain(value)])),
      time: plain(time),
      ...(reset && { reset: JSON.parse(JSON.stringify(reset, (_, value) => plain(value))) }),
    }));
    // The server repeats only a named track's latest reply, so only one reading of it may be unanswered.
    const size = this.#options.track == null ? READINGS_PER_MESSAGE : 1;
    return this.#inTurn(async () => {
      const results = [];
      for (let first = 0; first < copies.length; first += size) {
        results.push(...(await this.#deliver(copies.slice(first, first + size))));
      }
      return results;
    });
  }

  forecast(seconds) {
    const { track, token, timeoutSeconds } = this.#options;
    const path = `/tracks/${encodeURIComponent(track)}?ahead=${encodeURIComponent(seconds)}`;
    const address = String(this.#url).replace(/^ws/, "http").replace(/\/stream(\?.*)?$/, () => path);
    return this.#inTurn(async () => {
      if (track == null) throw new ClientError("Only a track with a name has a forecast.");
      const headers = token ? { Authorization: `Bearer ${token}` } : {};
      const reply = await fetch(address, { headers, signal: AbortSignal.timeout(1000 * timeoutSeconds) })
        .then((response) => response.json())
        .catch((error) => Promise.reject(new ClientError(`Cannot use ${address}: ${error.message}`)));
      if (reply.error) throw new RefusedError(reply.error);
      return reply;
    });
  }

  close() {
    return this.#inTurn(() => this.#drop());
  }

  #inTurn(work) {
    const result = this.#turn.then(work);
    this.#turn = result.catch(() => {});
    return result;
  }

  async #deliver(readings) {
    if (this.#takeover) throw new RefusedError(this.#takeover); // going on would mix two clients' readings
    let deadline;
    this.#isUnanswered = false; // the reading of an earlier step that failed must not pass for this one
    for (let pause = FIRST_PAUSE_MS; ; pause = Math.min(2 * pause, LONGEST_PAUSE_MS)) {
      try {
        if (!this.#socket) await this.#connect();
        return await this.#send(readings);
      } catch (error) {
        const wasOpen = this.#socket?.readyState === 1;
        this.#drop(); // a late reply would be taken for the next reading's
        if (!(error instanceof Interruption)) throw error;
        deadline ??= Date.now() + 1000 * this.#options.retrySeconds;
        if ((this.#seq === null && !wasOpen) || Date.now() >= deadline) {
          throw new ClientError(`Cannot use ${this.#url}: ${error.message}. Check the address and the token.`);
        }
        await new Promise((resolve) => setTimeout(resolve, pause * (0.5 + Math.random() / 2)));
      }
    }
  }

  /** Open a socket, learn how far the server's copy of the track is, and resend the rest. */
  async #connect() {
    // By our id the server knows whether another client has had the track meanwhile.
    const query = `${String(this.#url).includes("?") ? "&" : "?"}client=${this.#id}${this.#seq === null ? "" : "&resume=1"}`;
    this.#socket = new this.#options.WebSocket(this.#url + query, subprotocols(this.#options.token));
    await this.#next("onopen");
    const [{ error }] = await this.#ask([{ values: {}, seq: PROBE }]);
    if (error.expected === undefined) throw new RefusedError(error);
    this.#seq ??= error.expected - 1;
    const missing = this.#seq + 1 - error.expected; // -1 if only the reply to the last reading was lost
    if (missing < -this.#isUnanswered) {
      throw new ClientError("The track has readings that this client got no reply to. Make a new client.");
    }
    if (missing > this.#unsaved.length) {
      throw new ClientError(`The server has lost the track from reading ${error.expected} on, which this client no longer has.`);
    }
    const again = this.#unsaved.slice(this.#unsaved.length - missing);
    for (let first = 0; first < again.length; first += READINGS_PER_MESSAGE) {
      const part = again.slice(first, first + READINGS_PER_MESSAGE);
      const replies = await this.#ask(part.map((kept, at) => ({ ...kept, seq: error.expected + first + at })));
      const refused = replies.find((reply) => reply.error);
      if (this.#takeover) throw new RefusedError(this.#takeover);
      if (refused) throw new ClientError(`The server refused a reading that it had taken before: ${refused.error.message}`);
    }
  }

  async #send(readings) {
    this.#isUnanswered = true;
    const replies = await this.#ask(readings.length > 1 ? readings : [{ ...readings[0], seq: this.#seq + 1 }]);
    this.#isUnanswered = false;
    return replies.map((reply, at) => {
      if (reply.error?.code === "gap") throw new Interruption("the server's copy of the track is behind");
      if (reply.error) return new RefusedError(reply.error);
      this.#seq = reply.seq;
      // Sent again, it would come without the refusals that made it restart the track.
      this.#unsaved.push(reply.restarted ? { ...readings[at], insist: true } : readings[at]);
      while (this.#unsaved.length > Math.min(reply.seq - reply.saved, this.#options.buffer)) this.#unsaved.shift();
      return reply;
    });
  }

  async #ask(readings) {
    if (this.#socket.readyState !== 1) throw new Interruption("the connection closed");
    this.#socket.send(JSON.stringify(readings.map((reading) => ({ ...reading, track: this.#options.track }))));
    const replies = JSON.parse((await this.#next("onmessage")).data);
    if (!Array.isArray(replies)) throw new RefusedError(replies.error);
    if (replies.some((reply) => reply.error?.code === "store_unavailable")) throw new Interruption("its store is down");
    this.#takeover ??= replies.find((reply) => reply.error?.code === "taken_over")?.error;
    return replies;
  }

  #next(handler) {
    let timer;
    return new Promise((resolve, reject) => {
      timer = setTimeout(() => reject(new Interruption("it did not answer")), 1000 * this.#options.timeoutSeconds);
      this.#socket[handler] = resolve;
      this.#socket.onclose = this.#socket.onerror = () => reject(new Interruption("the connection failed or closed"));
    }).finally(() => clearTimeout(timer));
  }

  #drop() {
    this.#socket?.close();
    this.#socket = null;
  }
}
