// The page's controls: what is chosen, what is watched, and when it is drawn.

import { Board } from "./board.js";
import { DroppedLog } from "./dropped-log.js";
import { byId, element, offer } from "./elements.js";
import { History } from "./history.js";
import { watch } from "./kalmanrt.js";
import { Rates } from "./rates.js";
import { Service } from "./service.js";

const LIST_MS = 2000;
const RETRY_MS = 500;
const LEAST_STRIP = 300; // readings: the strips show more of the past than a close view of the path does
const [LIVE, LOG] = ["live:", "log:"]; // before a track's name, in its option's value

let asked = new URLSearchParams(location.search);
let service, models, board;
let histories = []; // the model's, then that of the one beside it
let stops = [];
let dropped = null; // { file, options, runs: a DroppedLog by its model's name, abort }
let isDrawDue = false;
let isLost = true; // until the server has said which models it has

const modelIn = (id) => models.find(({ name }) => name === byId(id).value);
const chosenModels = () => [modelIn("model"), modelIn("beside")].filter(Boolean);
const logOptions = () => `${byId("time-unit").value} ${byId("columns").value}`;
const namesOf = (listed) => JSON.stringify(listed.map(({ name, identity }) => [name, identity]));
const isPaused = () => byId("pause").ariaPressed === "true";
const chosenTrack = (kind) => (byId("track").value.startsWith(kind) ? byId("track").value.slice(kind.length) : null);

function say(text, hasFailed = false) {
  if (byId("status").textContent !== text) byId("status").textContent = text;
  byId("status").className = hasFailed ? "failed" : "faint";
}

function drawSoon() {
  if (isDrawDue) return;
  isDrawDue = true;
  requestAnimationFrame(() => {
    isDrawDue = false;
    const traces = (length) => histories.map((history, shade) => history.trace(length, shade));
    const length = Number(byId("length").value);
    const unhealthy = histories.filter(({ latest }) => latest?.healthy === false).map(({ model }) => model.name);
    const warning = unhealthy.length ? `Unhealthy: the readings disagree with ${unhealthy.join(" and ")}` : "";
    if (byId("health").textContent !== warning) byId("health").textContent = warning;
    board.show(traces(Math.max(length, LEAST_STRIP)), { pathTraces: traces(length) });
  });
}

/** Show what is chosen now. */
function follow() {
  const logged = chosenTrack(LOG);
  histories = chosenModels().map((model) => dropped?.runs.get(model.name)?.histories.get(logged) ?? new History(model));
  if (!isLost) watchHistories();
  board.zoomOut();
  drawSoon();
}

function stopWatching() {
  stops.splice(0).forEach((stop) => stop());
}

function watchHistories() {
  const [live, rates] = [chosenTrack(LIVE), new Rates()];
  stopWatching();
  stops = histories.slice(0, live === null ? 1 : 2).map((history, place) =>
    watch(service.streamUrl(history.model), {
      track: live ?? "",
      token: service.token,
      onLost: reconnect,
      onFrame({ estimates, totals }) {
        history.add(estimates);
        if (estimates.length && !isPaused()) drawSoon();
        if (place) return;
        showRates(rates.after(totals, history.latest?.seq));
        if (history.latest) say(`Reading ${history.latest.seq.toLocaleString("en")}`);
        else say(live === null ? "No named track is live. Stream one, or drop a log here." : "Waiting for a reading.");
      },
    }),
  );
}

function showRates(texts) {
  ["track-rate", "model-rate", "step-time"].forEach((id, k) => (byId(id).textContent = texts[k] ?? "-"));
}

/** The server that comes back may have other models or another token, so nothing is watched until it has said. */
async function reconnect() {
  isLost = true;
  stopWatching();
  showRates([]);
  say("The connection is lost. Trying again…", true);
  let found;
  while (!Array.isArray(found)) {
    await new Promise((resolve) => setTimeout(resolve, RETRY_MS));
    found = await service.models().catch((error) => error);
    if (found.code === "unauthorized") return askForToken("The server's token has changed.");
  }
  if (namesOf(found) !== namesOf(models)) return start(service.token);
  isLost = false;
  watchHistories();
}

function askForToken(why) {
  sessionStorage.removeItem("token");
  byId("sign-in").hidden = false;
  document.querySelector("main").hidden = true;
  say(why, true);
}

function forgetLog() {
  dropped?.abort.abort();
  dropped = null;
  byId("notes").replaceChildren();
  byId("download").hidden = byId("progress").hidden = true;
}

/** The track that is `kept` stays on offer while it is out of the server's memory. */
function offerTracks(names, kept = chosenTrack(LIVE)) {
  const live = [...new Set([...names, ...(kept ? [kept] : [])])].sort((a, b) => a.localeCompare(b, undefined, { numeric: true }));
  const logged = [...(dropped?.runs.values().next().value?.histories.keys() ?? [])];
  const choices = [...live.map((name) => [LIVE + name, name]), ...logged.map((name) => [LOG + name, `${dropped.file.name} ${name}`.trim()])];
  offer(byId("track"), choices.length ? choices : [["", "none yet"]], kept ? LIVE + kept : choices[0]?.[0] ?? "");
}

function offerBeside(otherwise = "") {
  const others = models.filter((model) => model !== modelIn("model")).map(({ name }) => [name, name]);
  offer(byId("beside"), [["", "nothing"], ...others], otherwise);
}

async function listTracks(isOfAnotherModel = false) {
  if (isLost) return;
  const [model, before] = [modelIn("model"), byId("track").value];
  const names = await service.tracks(model).catch(() => null); // the watcher tells of a lost connection
  if (!names || model !== modelIn("model") || before !== byId("track").value) return;
  offerTracks(names, isOfAnotherModel && !names.includes(chosenTrack(LIVE)) ? null : chosenTrack(LIVE));
  if (byId("track").value !== before) follow();
  if (isOfAnotherModel) remember();
}

function remember() {
  const chosen = { model: byId("model").value, track: chosenTrack(LIVE) ?? "", beside: byId("beside").value };
  history.replaceState(null, "", `?${(asked = new URLSearchParams(chosen))}`);
}

/** The field takes the options as the messages advise them, too. */
function typedOptions() {
  const [typed, unit] = [byId("columns").value, /--time-unit[ =]+(\w+)/];
  const pairs = typed.replace(unit, "").split(typed.includes("--column") ? /--column[ =]/ : ",");
  const columns = pairs.map((pair) => pair.trim().replace(/,$/, "").replace(/^(['"])(.*)\1$/, "$2")).filter(Boolean);
  return { columns, timeUnit: typed.match(unit)?.[1] ?? byId("time-unit").value };
}

async function runLog(file) {
  forgetLog();
  const own = (dropped = { file, options: logOptions(), runs: new Map(), abort: new AbortController() });
  const note = (text, className = "") => own === dropped && byId("notes").append(element("li", { className }, text));
  const { columns, timeUnit } = typedOptions();
  const told = new Set();
  byId("progress").hidden = false;
  byId("progress").removeAttribute("value");
  try {
    for (const [place, model] of chosenModels().entries()) {
      const log = await service.readLog(model, file, columns, timeUnit);
      own.abort.signal.throwIfAborted();
      const run = new DroppedLog(service, model, log);
      own.runs.set(model.name, run);
      for (const warning of log.warnings) {
        if (!told.has(warning)) note(place ? `${model.name}: ${warning}` : warning);
        told.add(warning);
      }
      if (!place) {
        offerTracks([...byId("track").options].filter(({ value }) => value.startsWith(LIVE)).map(({ value }) => value.slice(LIVE.length)));
        byId("track").value = LOG + log.tracks[0].name;
        byId("length").value = "5000";
      }
      follow();
      const estimates = await run.stream((share) => drawSoon((byId("progress").value = share)), own.abort.signal);
      note(`${model.name}: ${log.leads.length.toLocaleString("en")} rows${run.refused ? `, of which ${run.refused} were refused as not finite` : ""}.`);
      if (run.unhealthy) note(`${model.name}: a track was unhealthy in ${run.unhealthy.toLocaleString("en")} of them.`, "failed");
      if (place || own !== dropped) continue;
      URL.revokeObjectURL(byId("download").href);
      const download = `${file.name.replace(/(\.\w+)?(\.gz)?$/, "")}-${model.name}.csv`;
      Object.assign(byId("download"), { href: URL.createObjectURL(estimates), download, hidden: false });
    }
  } catch (error) {
    note(error.message, "failed");
  }
  if (own !== dropped) return;
  byId("progress").hidden = true;
  byId("notes").scrollIntoView({ block: "nearest" });
}

function listen() {
  for (const id of ["model", "track", "beside"]) {
    byId(id).onchange = () => {
      offerBeside();
      remember();
      follow();
      if (chosenTrack(LOG) !== null && id !== "track") runLog(dropped.file);
      else if (id === "model") forgetLog();
      if (id === "model") listTracks(true);
    };
  }
  byId("length").onchange = drawSoon;
  byId("pause").onclick = ({ target }) => {
    target.ariaPressed = String(!isPaused());
    target.textContent = isPaused() ? "Resume" : "Pause";
    drawSoon();
  };
  byId("file").onchange = ({ target }) => {
    if (target.files.length) runLog(target.files[0]);
    target.value = ""; // so that the same file can be chosen again
  };
  byId("columns").onchange = byId("time-unit").onchange = () => dropped && dropped.options !== logOptions() && runLog(dropped.file);
  for (const type of ["dragover", "dragleave", "drop"]) {
    document.addEventListener(type, (event) => {
      event.preventDefault();
      document.body.classList.toggle("dragging", type === "dragover");
      if (type === "drop" && event.dataTransfer.files.length) runLog(event.dataTransfer.files[0]);
    });
  }
}

/** Unless the address says otherwise: the first model that has a track, beside the next that has the same one. */
async function start(token) {
  service = new Service(token);
  let lists;
  try {
    models = await service.models();
    lists = new Map(await Promise.all(models.map(async (model) => [model, await service.tracks(model)])));
  } catch (error) {
    if (error.code === "unauthorized") return askForToken(token ? "That token is wrong." : "The server needs a token.");
    say(`${error.message} Trying again…`, true);
    return setTimeout(start, LIST_MS, token);
  }
  if (token) sessionStorage.setItem("token", token);
  byId("sign-in").hidden = true;
  document.querySelector("main").hidden = false;
  forgetLog();
  isLost = false;
  board ??= new Board(byId("board"));
  const model = modelIn("model") ?? models.find(({ name }) => name === asked.get("model")) ?? models.find((own) => lists.get(own).length) ?? models[0];
  offer(byId("model"), models.map(({ name }) => [name, name]), model.name);
  offerTracks(lists.get(model), chosenTrack(LIVE) ?? asked.get("track"));
  const isBeside = (other) => (asked.has("beside") ? other.name === asked.get("beside") : lists.get(other).includes(chosenTrack(LIVE)));
  offerBeside(models.find((other) => other !== model && isBeside(other))?.name);
  follow();
}

listen();
setInterval(listTracks, LIST_MS);
byId("sign-in").onsubmit = (event) => {
  event.preventDefault();
  byId("sign-in").hidden = true;
  start(byId("token").value.trim());
};
if (!("needsToken" in document.body.dataset)) start();
else if (sessionStorage.getItem("token")) start(sessionStorage.getItem("token"));
else byId("sign-in").hidden = false;
