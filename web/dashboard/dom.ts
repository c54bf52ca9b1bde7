export function find<Kind extends Element = HTMLElement>(selector: string): Kind {
  const found = document.querySelector<Kind>(selector);
  if (!found) throw new Error(`the page has no ${selector}`);
  return found;
}

/** Strings become text, and never markup. */
export function make<Tag extends keyof HTMLElementTagNameMap>(tag: Tag, ...children: (Node | string)[]): HTMLElementTagNameMap[Tag] {
  const element = document.createElement(tag);
  element.append(...children);
  return element;
}

export function fillRows(selector: string, rows: (Node | string)[][]): void {
  find(selector).replaceChildren(...rows.map((cells) => make("tr", ...cells.map((cell) => make("td", cell)))));
}

export function fieldsOf(selector: string): Record<string, string> {
  return Object.fromEntries(new FormData(find<HTMLFormElement>(selector))) as Record<string, string>;
}

export function formatCount(count: number): string {
  return Math.round(count).toLocaleString("en");
}
