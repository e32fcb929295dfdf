// How the roads are drawn. Each segment's feature state holds its `level` and `reported`.

import { colourExpression } from "./scales.js";

const LEVEL = ["coalesce", ["feature-state", "level"], 0];
const IF_REPORTED = ["case", ["boolean", ["feature-state", "reported"], false], 1, 0];
const UNLIT = "#273244";

/** The layers that take the colour scale: all segments, and the reported ones over them. */
export const COLOURED = ["all", "reported"];
export const KINDS = ["line", "circle"];

export const colour = (against) => colourExpression(against, LEVEL);

/** Bottom to top. `zoomShift` widens the roads of a network whose segments are far apart. */
export function roadLayers(against, zoomShift) {
  const weight = ["interpolate", ["linear"], ["get", "kmh"], 30, 0.7, 50, 1.15, 80, 1.55];
  const byZoom = (value) => {
    const stops = [
      [9, 0.55],
      [11, 0.95],
      [13, 2.1],
      [15, 4.2],
      [18, 9],
    ];
    const stop = ([zoom, px]) => [zoom - zoomShift, value(px)];
    return ["interpolate", ["linear"], ["zoom"], ...stops.flatMap(stop)];
  };

  // Both directions share a centre line, so each is moved to its own right-hand side.
  const line = (id, source, color, opacity, extra) => ({
    id: `${id}-line`,
    type: "line",
    source,
    filter: ["==", ["geometry-type"], "LineString"],
    layout: { "line-cap": "round", "line-join": "round" },
    paint: {
      "line-color": color,
      "line-opacity": opacity,
      "line-width": byZoom((px) => ["*", px, ["+", weight, extra]]),
      "line-offset": byZoom((px) => ["*", px, ["+", ["/", weight, 2], 0.15]]),
    },
  });
  const circle = (id, source, color, opacity, extra) => ({
    id: `${id}-circle`,
    type: "circle",
    source,
    filter: ["==", ["geometry-type"], "Point"],
    paint: {
      "circle-color": color,
      "circle-opacity": opacity,
      "circle-radius": ["interpolate", ["linear"], ["zoom"], 8, 3 + 1.5 * extra, 15, 8 + 2 * extra],
    },
  });
  const both = (...how) => [line(...how), circle(...how)];
  const route = (id, color, width) => ({
    id,
    type: "line",
    source: "route",
    layout: { "line-cap": "round", "line-join": "round" },
    paint: { "line-color": color, "line-width": width },
  });
  const closureDashes = line("closed-dashes", "closed", "#ff5c7a", 1, 1.2);
  closureDashes.layout["line-cap"] = "butt";
  closureDashes.paint["line-dasharray"] = [1.2, 0.8];

  return [
    ...both("unlit", "roads", UNLIT, 1, 0),
    ...both("selected", "selected", "#d9a8ff", 0.85, 5.5),
    ...both("all", "roads", colour(against), 0, 0),
    ...both("outline", "roads", "#ffffff", IF_REPORTED, 2.1),
    ...both("reported", "roads", colour(against), IF_REPORTED, 0.8),
    line("closed", "closed", "#0b1018", 1, 2.1),
    closureDashes,
    route("route-casing", "#0b1018", 11),
    route("route", "#d9a8ff", 5),
  ];
}
