/** The few ways in which the demo touches the page. Text is only ever set as text. */

export const byId = <Type extends HTMLElement = HTMLElement>(id: string): Type =>
  document.getElementById(id) as Type;

export function element<Tag extends keyof HTMLElementTagNameMap>(
  tag: Tag,
  ...children: (Node | string)[]
): HTMLElementTagNameMap[Tag] {
  const made = document.createElement(tag);
  made.append(...children);
  return made;
}

export type Tone = "good" | "wait" | "plain";

export function say(target: HTMLElement, text: string, tone: Tone = "plain"): HTMLElement {
  target.textContent = text;
  target.dataset.tone = tone;
  return target;
}

export function showProblem(cause: unknown): void {
  byId("problem").textContent = (cause as Error).message;
  byId("problem").hidden = false;
}

/** Calls `action` with the text of the form's first field, and clears that. */
export function onSubmit(id: string, action: (text: string) => void): void {
  const form = byId<HTMLFormElement>(id);
  form.addEventListener("submit", (event) => {
    event.preventDefault();
    const { value } = form.elements[0] as HTMLInputElement;
    form.reset();
    byId("problem").hidden = true;
    if (value.trim()) action(value);
  });
}

/** Without an author, the entry is our own. */
export function entryOf(author: string | undefined, ...parts: Node[]): HTMLElement {
  const entry = element(
    "div",
    ...(author === undefined ? [] : [element("small", author)]),
    ...parts,
  );
  entry.className = author === undefined ? "entry own" : "entry";
  return entry;
}

export function addEntry(author: string | undefined, ...parts: Node[]): HTMLElement {
  const log = byId("log");
  const entry = log.appendChild(entryOf(author, ...parts));
  log.scrollTop = log.scrollHeight;
  return entry;
}
