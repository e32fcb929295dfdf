// /v1/stream, read with fetch: EventSource can neither send a key nor notice a silent server.

import { request } from "./server.js";

const SILENCE_MS = 20_000; // the server sends a comment every few seconds
const RETRY_MS = 2_000;

/** Call onSnapshot for each event and onLost when the server is gone. Reconnects for ever. */
export async function follow(onSnapshot, onLost) {
  for (;;) {
    try {
      await listen(onSnapshot);
    } catch {
      // Refused, cut or silent: to the reader they are all the same.
    }
    onLost();
    await new Promise((resolve) => setTimeout(resolve, RETRY_MS));
  }
}

async function listen(onSnapshot) {
  const watchdog = new AbortController();
  const arm = () => setTimeout(() => watchdog.abort(), SILENCE_MS);
  let timer = arm();
  const response = await request("v1/stream", { signal: watchdog.signal });
  const reader = response.body.pipeThrough(new TextDecoderStream()).getReader();
  let unfinished = "";
  for (let chunk = await reader.read(); !chunk.done; chunk = await reader.read()) {
    clearTimeout(timer);
    timer = arm();
    const lines = (unfinished + chunk.value).split("\n");
    unfinished = lines.pop();
    const newest = lines.findLast((line) => line.startsWith("data:"));
    if (newest) onSnapshot(JSON.parse(newest.slice("data:".length)));
  }
}
