// Two points on the map, and the fastest route between them.

import { $, element, say, showFacts } from "./dom.js";
import * as format from "./format.js";
import { Refusal, postJson } from "./server.js";

const PROMPTS = ["Click the start on the map.", "Click the destination."];
const MOST_STREETS = 3;

/** The streets that carry most of a route, in driving order. */
function mainStreets(legs) {
  const lengths = new Map();
  for (const { name, length_m } of legs)
    if (name) lengths.set(name, (lengths.get(name) ?? 0) + length_m);
  const names = [...lengths.keys()];
  const longest = [...names].sort((a, b) => lengths.get(b) - lengths.get(a)).slice(0, MOST_STREETS);
  return names.filter((name) => longest.includes(name));
}

export class RouteCard {
  #pins = [];
  #roads;
  #onMoved;

  constructor(roads, onMoved) {
    this.#roads = roads;
    this.#onMoved = onMoved;
    $("#route .close").onclick = () => this.reset(false);
  }

  get wantsPoint() {
    return !$("#route").hidden && this.#pins.length < 2;
  }

  reset(open) {
    for (const pin of this.#pins.splice(0)) pin.remove();
    $("#route").hidden = !open;
    this.#prompt();
    if (open) $("#route").scrollIntoView({ block: "nearest" });
  }

  addPoint(lngLat) {
    const label = element("div", { className: "pin" }, "AB"[this.#pins.length]);
    const pin = new maplibregl.Marker({ element: label, draggable: true }).setLngLat(lngLat);
    pin.addTo(this.#roads.map).on("dragend", this.#onMoved);
    this.#pins.push(pin);
    this.#prompt();
    this.#onMoved();
  }

  async refresh(depart_in_min) {
    if (this.#pins.length < 2) return;
    const asked = this.#pins[1];
    const [from, to] = this.#pins.map((pin) => pin.getLngLat().wrap().toArray());
    try {
      const route = await postJson("v1/routes", { from, to, depart_in_min });
      if (asked === this.#pins[1]) this.#show(route, depart_in_min);
    } catch (error) {
      if (!(error instanceof Refusal)) throw error;
      const reason = error.message.replaceAll("`from`", "A").replaceAll("`to`", "B");
      if (asked === this.#pins[1]) this.#clear(reason);
    }
  }

  #prompt() {
    $("#map").classList.toggle("planning", this.wantsPoint);
    this.#clear(PROMPTS[this.#pins.length] ?? "Searching…");
  }

  #clear(note) {
    this.#roads.showRoute(null);
    say($("#route-time"), null);
    say($("#route-note"), note);
    showFacts($("#route-facts"), {});
  }

  #show(route, depart_in_min) {
    const leaving = depart_in_min ? `in ${depart_in_min} min` : "now";
    this.#roads.showRoute(route.geometry);
    say($("#route-time"), format.duration(route.travel_time_s));
    const streets = mainStreets(route.segments);
    const via = streets.length ? ` via ${streets.join(", ")}` : "";
    say(
      $("#route-note"),
      `The median for ${format.distance(route.length_m)}${via}, leaving ${leaving}. ` +
        "Drag A or B to change it.",
    );
    showFacts($("#route-facts"), {
      "80% interval": format.interval(route),
      "Typical at this time": format.duration(route.typical_travel_time_s),
    });
  }
}
