// Text only ever enters the page as text nodes, so a road's name cannot become markup.

export const $ = (selector) => document.querySelector(selector);

export function element(tag, properties = {}, ...children) {
  const node = Object.assign(document.createElement(tag), properties);
  node.append(...children);
  return node;
}

/** Show an element with that text, or hide it when there is none. */
export function say(node, text) {
  node.hidden = !text;
  if (node.textContent !== (text ?? "")) node.textContent = text;
}

/** Fill a <dl> from an object of terms and values. */
export function showFacts(list, facts) {
  const pair = ([term, value]) => [element("dt", {}, term), element("dd", {}, value)];
  list.replaceChildren(...Object.entries(facts).flatMap(pair));
}
