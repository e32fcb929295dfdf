// Segments and stretches as short lists beside the map, or segments as a table in its place.

import { $, element } from "./dom.js";
import * as format from "./format.js";
import { swatch } from "./scales.js";

/** A button that main.js answers by selecting the segment, and showing its stretch. */
function link(segment, ...children) {
  const button = element("button", {}, ...children);
  button.dataset.row = segment.row;
  button.dataset.rows = segment.rows ?? segment.row;
  return button;
}

function title({ name, place }, ...notes) {
  const small = (text) => element("small", {}, " ", text);
  return element("span", {}, name, ...[place, ...notes].filter(Boolean).map(small));
}

const dot = (segment) => swatch(segment.typical_travel_time_s, segment.travel_time_s);

/** Replace a list's items, and keep the keyboard's focus on the same segment. */
function refill(list, items) {
  const focused = list.contains(document.activeElement) && document.activeElement.dataset.row;
  list.replaceChildren(...items);
  if (focused) list.querySelector(`[data-row="${focused}"]`)?.focus({ preventScroll: true });
}

export function showList(list, segments) {
  const item = (s) => element("li", {}, link(s, dot(s), title(s), format.delay(s)));
  refill(list, segments.map(item));
}

export function showJams(jams) {
  const item = (jam) => {
    const speed = format.speed((3.6 * jam.length_m) / jam.mean_s);
    const delay = element("b", {}, `+${format.roughly(jam.delay_s)}`);
    const place = [`${format.distance(jam.length_m)} at ${speed}`, jam.place].filter(Boolean);
    const about = title({ name: jam.name, place: place.join(", ") });
    return element("li", {}, link(jam, swatch(jam.mean_s - jam.delay_s, jam.mean_s), about, delay));
  };
  refill($("#jams"), jams.map(item));
  $("#no-jams").hidden = jams.length > 0;
}

export function showClosures(stretches, timezone) {
  const item = (stretch) => {
    const until = `until ${format.localTime(new Date(stretch.until_ms), timezone)}`;
    const mark = element("i", { className: "swatch closed" });
    const about = title(stretch, until, stretch.reason);
    return element("li", {}, link(stretch, mark, about, format.distance(stretch.length_m)));
  };
  refill($("#closures ol"), stretches.map(item));
  $("#closures").hidden = !stretches.length;
}

export function showTable({ segments, matches }) {
  const cells = (segment) => [
    link(segment, dot(segment), " ", title(segment)),
    format.duration(segment.travel_time_s),
    format.duration(segment.typical_travel_time_s),
    format.speed(segment.speed_kmh),
    segment.reported ? element("b", {}, "reported") : format.source(segment),
  ];
  const row = (segment) => element("tr", {}, ...cells(segment).map((c) => element("td", {}, c)));
  refill($("#table tbody"), segments.map(row));
  $("#table-count").textContent =
    `${segments.length} of ${format.count(matches)} segments, the most unusually slow first.`;
}
