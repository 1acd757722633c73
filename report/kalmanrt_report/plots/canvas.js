// What every plot needs of uPlot, which is a global.

import { isKnown } from "./trace.js";

export const AXIS = { left: 62, bottom: 26 };
export const PADDING = { top: 8, right: 14 };
export const FONT = "11px system-ui, sans-serif";

export const color = (name) => getComputedStyle(document.documentElement).getPropertyValue(`--${name}`).trim();

/** With the digits that tell values apart when they differ by `scale`. */
export function spelt(value, scale) {
  const place = Math.floor(Math.log10(scale || Math.abs(value) || 1));
  if (place >= -5 && Math.abs(value) < 1e9) return value.toFixed(Math.max(0, -place));
  return value.toExponential(Math.min(9, Math.max(0, Math.floor(Math.log10(Math.abs(value) || scale || 1)) - place)));
}

function tickTexts(_, ticks, __, ___, step) {
  const scale = Number(step.toExponential(1)[2]) ? step / 10 : step; // as for steps of 2.5
  return ticks.map((tick) => (tick === 0 ? "0" : spelt(tick, scale * 1.0001)));
}

export function axis(size, more = {}) {
  const line = { stroke: () => color("line"), width: 1 };
  return { size, font: FONT, gap: 3, stroke: () => color("faint"), grid: line, ticks: { ...line, size: 4 }, values: tickTexts, ...more };
}

/** A uPlot that follows its holder's width, and the colour scheme. */
export function mounted(holder, height, options, data) {
  const size = () => ({ width: holder.clientWidth || 300, height: height(holder.clientWidth || 300) });
  const plot = new uPlot({ ...size(), legend: { show: false }, padding: [PADDING.top, PADDING.right, 0, 0], ...options }, data, holder);
  const observer = new ResizeObserver(() => requestAnimationFrame(() => plot.width === size().width || plot.setSize(size())));
  const scheme = matchMedia("(prefers-color-scheme: dark)");
  scheme.onchange = () => plot.redraw();
  observer.observe(holder);
  (plot.hooks.destroy ??= []).push(() => {
    observer.disconnect();
    scheme.onchange = null;
  });
  return plot;
}

export function clipped({ ctx, bbox }, paint) {
  ctx.save();
  ctx.beginPath();
  ctx.rect(bbox.left, bbox.top, bbox.width, bbox.height);
  ctx.clip();
  paint(ctx);
  ctx.restore();
}

export function extent(values) {
  let [low, high] = [Infinity, -Infinity];
  for (const value of values) if (isKnown(value)) [low, high] = [Math.min(low, value), Math.max(high, value)];
  if (low > high) return [0, 1];
  const margin = 0.06 * (high - low) || 1e-3 * Math.abs(low) || 1;
  return [low - margin, high + margin];
}

/** The ends of all but the outer 2%, so that a wild reading or a wide first band does not flatten the rest. */
export function bulk(values) {
  const sorted = Float64Array.from(values.filter(isKnown)).sort();
  const cut = Math.floor(0.02 * sorted.length);
  return sorted.length ? [sorted[cut], sorted[sorted.length - 1 - cut]] : [];
}

const [UNIX_TIMES, DAY] = [1e9, 86400];
export const isDated = (time) => time > UNIX_TIMES;

/** Dated times are in UTC, with their day if the ticks are of several. */
export function timeAxis(firstTime, more = {}) {
  const dates = (plot, ticks, ...rest) => {
    const texts = ticks.map((tick) => new Date(1000 * tick).toISOString().replace("T", " "));
    const [step, hasDays] = [rest[2], texts[0]?.slice(0, 10) !== texts.at(-1)?.slice(0, 10)];
    return texts.map((text) => (step >= DAY ? text.slice(0, 10) : hasDays && step >= 60 ? text.slice(5, 16) : text.slice(11, step < 1 ? 23 : 19)));
  };
  return axis(AXIS.bottom, { space: 90, ...(isDated(firstTime) && { values: dates }), ...more });
}

export const inUtc = (seconds) => uPlot.tzDate(new Date(1000 * seconds), "Etc/UTC");
