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
  #city;

  constructor(roads, city) {
    this.#city = city;
    this.#roads = roads;
    $("#segment .close").onclick = () => this.select(null);
  }

  /** The card itself appears with the next refresh. */
  select(row, stretch = [row]) {
    this.row = row;
    this.#roads?.select(stretch);
    if (row === null) $("#segment").hidden = true;
  }

  showClosed(rows) {
    $("#segment-closed").hidden = !rows.includes(this.row);
  }

  async refresh(horizon_min) {
    const row = this.row;
    if (row === null) return;
    const segment = await getJson(`map/segments/${row}`, { horizon_min });
    if (row !== this.row) return;
    const isNew = $("#segment").hidden || segment.segment_id !== this.#id;
    this.#id = segment.segment_id;
    show(segment, this.#city);
    if (isNew) $("#segment-time").scrollIntoView({ block: "nearest" });
  }

  /** An ordinary observation, as any vehicle could post it. */
  reportJam() {
    return postJson("v1/observations", { segment_id: this.#id, ...JAM });
  }
}

function show(segment, city) {
  $("#segment").hidden = false;
  $("#segment-name").textContent = segment.name;
  const about = [segment.place, format.distance(segment.length_m), format.source(segment)];
  $("#segment-about").textContent = about.filter(Boolean).join(" · ");
  $("#segment-json").href = `v1/predictions/${encodeURIComponent(segment.segment_id)}`;
  $("#segment-time").replaceChildren(
    format.duration(segment.travel_time_s),
    element("small", {}, ` at ${format.speed(segment.speed_kmh)}`),
  );
  showFacts($("#segment-facts"), {
    "80% interval": format.interval(segment),
    Mean: format.duration(segment.mean_travel_time_s),
    "Typical at this time": format.duration(segment.typical_travel_time_s),
    "Free flow": format.duration(segment.free_flow_travel_time_s),
    "Last reading": format.age(segment.observed_age_s, city.slot_min),
  });
  drawDay($("#day"), segment);
  $("#adjoining-roads").hidden = !segment.adjoining.length;
  showList($("#adjoining"), segment.adjoining);
}
