// Requests to the service. Addresses are relative, so the page also works under a proxy's prefix.

import { $ } from "./dom.js";

const KEY_ITEM = "roadmirror-api-key";

/** The server answered with problem details, whose text is meant for the reader. */
export class Refusal extends Error {}

/** No answer came. */
export class Unreachable extends Error {}

function unreachable(cause) {
  throw new Unreachable("The server cannot be reached.", { cause });
}

let asking = null;

/** One dialog serves all the requests that wait for the key. Resolves to false if cancelled. */
function askForKey() {
  asking ??= new Promise((resolve) => {
    const dialog = $("#key-dialog");
    $("#key-note").textContent = sessionStorage.getItem(KEY_ITEM)
      ? "That key was refused."
      : "It is kept in this tab only.";
    $("#key").value = dialog.returnValue = "";
    dialog.onclose = () => {
      asking = null;
      if (dialog.returnValue) sessionStorage.setItem(KEY_ITEM, $("#key").value.trim());
      resolve(Boolean(dialog.returnValue));
    };
    dialog.showModal();
  });
  return asking;
}

export async function request(path, options = {}) {
  for (;;) {
    const key = sessionStorage.getItem(KEY_ITEM);
    const headers = { ...options.headers, ...(key && { Authorization: `Bearer ${key}` }) };
    const signal = options.signal ?? AbortSignal.timeout(60_000);
    const response = await fetch(path, { ...options, headers, signal }).catch(unreachable);
    if (response.ok) return response;
    const keyIsNew = key !== sessionStorage.getItem(KEY_ITEM);
    if (response.status === 401 && (keyIsNew || (await askForKey()))) continue;
    const problem = await response.json().catch(() => ({}));
    const reason = problem.detail ?? problem.rejected?.[0].message;
    throw new Refusal(reason ?? `The server answered ${response.status}.`);
  }
}

export const getJson = async (path, query = {}) =>
  (await request(`${path}?${new URLSearchParams(query)}`)).json().catch(unreachable);

export const getBytes = async (path, query = {}) =>
  (await request(`${path}?${new URLSearchParams(query)}`)).arrayBuffer().catch(unreachable);

export async function postJson(path, body) {
  const headers = { "Content-Type": "application/json" };
  return (await request(path, { method: "POST", headers, body: JSON.stringify(body) }))
    .json()
    .catch(unreachable);
}
