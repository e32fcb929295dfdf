// The card of the selected segment.

import { drawDay } from "./day.js";
import { $, element, showFacts } from "./dom.js";
import * as format from "./format.js";
import { showList } from "./lists.js";
import { getJson, postJson } from "./server.js";

const JAM = { speed_kmh: 5, count: 10 };

export class SegmentCard {
  row = null;
  #id = null;
  #roads;

  constructor(roads) {
    this.#roads = roads;
    $("#segment .close").onclick = () => this.select(null);
  }

  /** The card itself appears with the next refresh. */
  select(row) {
    this.row = row;
    this.#roads?.select(row);
    if (row === null) $("#segment").hidden = true;
  }

  async refresh(horizon_min) {
    const row = this.row;
    if (row === null) return;
    const segment = await getJson(`map/segments/${row}`, { horizon_min });
    if (row !== this.row) return;
    const isNew = $("#segment").hidden || segment.segment_id !== this.#id;
    this.#id = segment.segment_id;
    show(segment);
    if (isNew) $("#segment-time").scrollIntoView({ block: "nearest" });
  }

  /** An ordinary observation, as any vehicle could post it. */
  reportJam() {
    return postJson("v1/observations", { segment_id: this.#id, ...JAM });
  }
}

function show(segment) {
  $("#segment").hidden = false;
  $("#segment-name").textContent = segment.name ?? segment.segment_id;
  $("#segment-about").textContent =
    `${segment.segment_id} · ${format.distance(segment.length_m)} · ` +
    (segment.reported ? "reported" : segment.source);
  $("#segment-time").replaceChildren(
    format.duration(segment.travel_time_s),
    element("small", {}, ` at ${format.speed(segment.speed_kmh)}`),
  );
  showFacts($("#segment-facts"), {
    "80% interval": format.interval(segment),
    "Typical at this time": format.duration(segment.typical_travel_time_s),
    "Free flow": format.duration(segment.free_flow_travel_time_s),
    "Last reading": format.age(segment.observed_age_s),
  });
  drawDay($("#day"), segment);
  $("#adjoining-roads").hidden = !segment.adjoining.length;
  showList($("#adjoining"), segment.adjoining);
}
