// Building the page's text. Names come from outside, so only textContent is ever set.

export const $ = (id) => document.getElementById(id);

export function element(tag, text = "", properties = {}, children = []) {
  const made = Object.assign(document.createElement(tag), { textContent: text }, properties);
  made.append(...children);
  return made;
}

// Rebuilding what is unchanged would close an open menu and drop the keyboard's focus.
export function fill(parent, items, make) {
  const key = JSON.stringify(items);
  if (parent.filledWith === key) return;
  parent.filledWith = key;
  parent.replaceChildren(...items.map(make));
}

export function tile(id, value = "–", note = "", warn = false) {
  const [, large, small] = $(id).children;
  large.textContent = large.title = value;
  small.textContent = small.title = note;
  $(id).classList.toggle("warn", warn);
}

// The buttons that lead through a long list, of which the server sends one page.
export class Pager {
  page = 0;
  #node;

  constructor(id, onTurn) {
    this.#node = $(id);
    const [newer, , older] = this.#node.children;
    newer.onclick = () => onTurn((this.page -= 1));
    older.onclick = () => onTurn((this.page += 1));
  }

  show({ total = 0, page = 0, page_size: size = Infinity }) {
    const [newer, label, older] = this.#node.children;
    const last = Math.min((page + 1) * size, total);
    this.page = page;
    this.#node.hidden = total <= size;
    label.textContent = `${page * size + 1} to ${last} of ${total.toLocaleString("en")}`;
    newer.disabled = page === 0;
    older.disabled = last === total;
  }
}
