// The service that this page came from. Addresses are relative, so that a proxy may put it under any path.

export class Refusal extends Error {
  constructor({ code, message }) {
    super(message);
    this.code = code;
  }
}

const pathOf = (model) => `v1/models/${encodeURIComponent(model.name)}`;

export class Service {
  constructor(token) {
    this.token = token;
  }

  streamUrl(model) {
    return new URL(`${pathOf(model)}/stream`, location.href).href.replace(/^http/, "ws");
  }

  models() {
    return this.#ask("v1/models");
  }

  async tracks(model) {
    return (await this.#ask(`${pathOf(model)}/tracks?stored=false`)).tracks;
  }

  readLog(model, file, columns, timeUnit) {
    const query = new URLSearchParams([["name", file.name], ["time_unit", timeUnit], ...columns.map((pair) => ["column", pair])]);
    return this.#ask(`${pathOf(model)}/logs?${query}`, { method: "POST", body: file });
  }

  async #ask(path, options = {}) {
    const headers = this.token ? { Authorization: `Bearer ${this.token}` } : {};
    const response = await fetch(path, { ...options, headers }).catch(() => {
      throw new Refusal({ code: "unreachable", message: "The server does not answer. Is it still running?" });
    });
    if (response.ok) return response.json();
    const body = await response.json().catch(() => ({}));
    throw new Refusal(body.error ?? { message: `The server answered with HTTP status ${response.status}.` });
  }
}
