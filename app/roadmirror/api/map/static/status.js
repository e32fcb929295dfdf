// What the page says about the service: its time, coverage, health and live score.

import { $, say, showFacts } from "./dom.js";
import * as format from "./format.js";

const ENOUGH_TO_JUDGE = 500; // observations
const CLEARLY_WORSE = 1.05; // on empty roads the two errors are the same but for chance

const HEALTH = {
  live: ["Live", null],
  quiet: ["No reports", "No vehicle has reported lately. Estimates fade to typical traffic."],
  frozen: ["Feed frozen", null],
  dead: ["Feed dead", null],
  stale: ["Stale", "The service has stopped updating. These travel times are out of date."],
  offline: ["Offline", "The server cannot be reached. These are its last travel times. Retrying…"],
};

export function showHealth({ connected, snapshot, reported, feeds }) {
  if (connected === null) return;
  let health = reported === 0 ? "quiet" : "live";
  const failing = feeds.filter((feed) => feed.detail);
  if (failing.length) health = failing.some((feed) => feed.state === "dead") ? "dead" : "frozen";
  if (snapshot?.stale) health = "stale";
  if (!connected) health = "offline";
  document.body.dataset.health = health;
  say($("#health"), HEALTH[health][0]);
  const causes = failing.map((feed) => `The feed ${feed.name} is ${feed.state}. ${feed.detail}`);
  say($("#warning"), HEALTH[health][1] ?? (causes.join(" ") || null));
}

export function showClosed(count) {
  const subject = count === 1 ? "1 segment is" : `${format.count(count)} segments are`;
  say($("#closed"), count ? `${subject} closed, and drawn with dashes.` : null);
}

export function showCoverage(city, reported) {
  $("#reported-count").textContent = format.count(reported);
  $("#segment-count").textContent = format.count(city.segments);
  const share = format.percent(reported / city.segments);
  $("#coverage").textContent =
    `Vehicles reported ${share} of the road segments in the last ${city.recent_min} minutes. ` +
    "The rest are inferred.";
}

export function showTime(city, time) {
  $("#time").dateTime = time.toISOString();
  $("#time").textContent = format.localTime(time, city.timezone);
}

export function showScore({ observations, mae_s, typical_mae_s }) {
  if (!observations) {
    showFacts($("#score"), {});
    say($("#score-note"), "No report has been scored yet.");
    return;
  }
  showFacts($("#score"), {
    "Live estimate": `${mae_s.toFixed(1)} s`,
    "Typical time of day alone": `${typical_mae_s.toFixed(1)} s`,
  });
  const losing = observations >= ENOUGH_TO_JUDGE && mae_s > CLEARLY_WORSE * typical_mae_s;
  const advice = losing ? " The model is behind: consider calibrating again." : "";
  say($("#score-note"), `Mean over ${format.count(observations)} reports.${advice}`);
}
