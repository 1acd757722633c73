// The report's plots.

import { Board } from "./board.js";
import { axis, color, FONT, mounted } from "./canvas.js";
import { byId, legendEntry, offer } from "./elements.js";
import { NetworkPlots } from "./networks.js";
import { SensorPlots } from "./sensors.js";
import { shadeOf } from "./trace.js";

const data = JSON.parse(byId("data").textContent);
const board = new Board(byId("board"));
const sensorPlots = new SensorPlots(byId("sensor-plots"));
const networkPlots = new NetworkPlots(byId("network-plots"));

function showTrack() {
  const { traces } = data.tracks[byId("track").value];
  const sensors = new Map(); // those with the same outages are named together
  for (const [name, spans] of new Map(traces.flatMap((trace) => trace.outages))) {
    const key = JSON.stringify(spans);
    sensors.set(key, { names: [...(sensors.get(key)?.names ?? []), name], spans });
  }
  const notes = [...sensors.values()].map(({ names, spans }) => {
    const longest = Number(Math.max(...spans.map(([from, to]) => to - from)).toPrecision(3));
    return `${names.join(", ")}: ${spans.length} ${spans.length > 1 ? "outages of up to" : "outage of"} ${longest} s.`;
  });
  if (!notes.length) notes.push("No sensor has an outage.");
  if (traces[0].stride > 1) notes.push(`Of each ${traces[0].stride} rows, the one with the largest error is drawn.`);
  byId("about-track").textContent = notes.join(" ");
  board.zoomOut();
  board.show(traces, { outages: [...sensors.values()].flatMap(({ spans }) => spans) });
  sensorPlots.show(traces);
  byId("networks").hidden = !traces.some(({ learned }) => learned.length);
  networkPlots.show(traces);
}

function showCalibration(curves) {
  if (!curves.length) {
    byId("about-curves").textContent = "These filters have no covariance to check.";
    return byId("curves").remove();
  }
  const percents = (curve, k) => [0, ...curve.points.map((point) => 100 * point[k]), ...(k ? [null] : [100])];
  const series = [{}, { stroke: () => color("truth"), dash: [5, 4], points: { show: false } }];
  series.push(...curves.map((curve) => ({ stroke: () => color(shadeOf(curve)), width: 2, points: { show: true, size: 4 } })));
  const labelled = (size, label) => axis(size, { label, labelFont: FONT, labelSize: 18, space: 40 });
  const options = {
    series,
    scales: { x: { time: false, range: [0, 100] }, y: { range: [0, 100] } },
    axes: [labelled(26, "the region that the filter claims, %"), labelled(36, "found inside it, %")],
    cursor: { show: false },
  };
  const levels = percents(curves[0], 0);
  mounted(byId("curves"), (width) => Math.round(Math.min(width, 640)), options, [levels, levels, ...curves.map((curve) => percents(curve, 1))]);
  byId("about-curves").textContent =
    "An honest filter follows the diagonal. Below it the filter is overconfident, and above it too cautious. " +
    "Every scored row of every log counts.";
  const named = (curve) => legendEntry(shadeOf(curve), `${curve.name}${curve.isOfTruth ? "" : ", by its forecasts"}`);
  byId("curve-legend").append(...curves.map(named), legendEntry("truth", "honest", "truth"));
}

/** A table that is wider than the page has each row's cells in lines instead, under their own labels. */
function fitTables() {
  for (const holder of document.querySelectorAll(".wide")) {
    holder.classList.remove("stacked");
    holder.classList.toggle("stacked", holder.scrollWidth > holder.clientWidth);
  }
}

addEventListener("resize", fitTables);
fitTables();
offer(byId("track"), data.tracks.map(({ log, name }, place) => [String(place), name ? `${log}, track ${name}` : log]));
byId("track").onchange = showTrack;
showTrack();
showCalibration(data.calibrations);
