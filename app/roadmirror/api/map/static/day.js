// A segment's typical day, with the present estimate marked on it.

import * as format from "./format.js";

const [WIDTH, TOP, BOTTOM] = [300, 16, 82];

function shape(tag, attributes, text = "") {
  const node = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  node.textContent = text;
  return node;
}

export function drawDay(svg, segment) {
  const day = segment.typical_day;
  const longest = Math.max(...day.high, segment.travel_time_s);
  const x = (minute) => (WIDTH * minute) / 1440;
  const y = (seconds) => BOTTOM - ((BOTTOM - TOP) * seconds) / longest;
  const points = (times) => times.map((seconds, i) => `${x(day.minute[i])},${y(seconds)}`);
  const hour = (h) => shape("text", { x: x(60 * h), y: 94, "text-anchor": "middle" }, `${h}:00`);
  const [nowX, nowY] = [x(segment.minute), y(segment.travel_time_s)];

  svg.replaceChildren(
    shape("text", { x: 0, y: 9 }, `A typical day, 0 to ${format.duration(longest)}`),
    shape("polygon", {
      class: "band",
      points: [...points(day.high), ...points(day.low).reverse()],
    }),
    shape("polyline", { class: "median", points: points(day.median) }),
    shape("line", { class: "now", x1: nowX, x2: nowX, y1: nowY, y2: BOTTOM, opacity: 0.4 }),
    shape("circle", { class: "now", cx: nowX, cy: nowY, r: 3 }),
    ...[4, 8, 12, 16, 20].map(hour),
  );
}
