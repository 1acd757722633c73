// Making elements. All text goes in as text.

export const byId = (id) => document.getElementById(id);

export function element(tag, properties = {}, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children);
  return made;
}

/** `choices` are [value, text]. What is chosen stays so, if it is still there. */
export function offer(select, choices, otherwise = choices[0]?.[0]) {
  const before = select.options.length ? select.value : null;
  const isSame = JSON.stringify([...select.options].map((o) => [o.value, o.textContent])) === JSON.stringify(choices);
  if (isSame) return;
  select.replaceChildren(...choices.map(([value, text]) => new Option(text, value)));
  select.value = choices.some(([value]) => value === before) ? before : otherwise;
}

export function legendEntry(shade, text, kind = "") {
  const mark = element("i", { className: kind });
  mark.style.color = `var(--${shade})`;
  return element("span", {}, mark, text);
}
