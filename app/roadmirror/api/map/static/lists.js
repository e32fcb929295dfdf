// Segments as a short list beside the map, or as a table in its place.

import { $, element } from "./dom.js";
import * as format from "./format.js";
import { swatch } from "./scales.js";

/** A button that main.js answers by selecting the segment. */
function link(segment, ...children) {
  const button = element("button", {}, ...children);
  button.dataset.row = segment.row;
  return button;
}

function title(segment) {
  const id = segment.name ? element("small", {}, segment.segment_id) : segment.segment_id;
  return element("span", {}, segment.name ?? "", " ", id);
}

/** Replace a list's items, and keep the keyboard's focus on the same segment. */
function refill(list, items) {
  const focused = list.contains(document.activeElement) && document.activeElement.dataset.row;
  list.replaceChildren(...items);
  if (focused) list.querySelector(`[data-row="${focused}"]`)?.focus({ preventScroll: true });
}

export function showList(list, segments) {
  const item = (s) => element("li", {}, link(s, swatch(s), title(s), format.delay(s)));
  refill(list, segments.map(item));
}

export function showTable({ segments, matches }) {
  const cells = (segment) => [
    link(segment, swatch(segment), " ", title(segment)),
    format.duration(segment.travel_time_s),
    format.duration(segment.typical_travel_time_s),
    format.speed(segment.speed_kmh),
    segment.reported ? element("b", {}, "reported") : segment.source,
  ];
  const row = (segment) => element("tr", {}, ...cells(segment).map((c) => element("td", {}, c)));
  refill($("#table tbody"), segments.map(row));
  $("#table-count").textContent =
    `${segments.length} of ${format.count(matches)} segments, the most unusually slow first.`;
}
