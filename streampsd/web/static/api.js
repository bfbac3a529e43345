// Requests to the server, and the pace at which they are repeated.

const PATIENCE_MS = 60000;
// An answer is not asked for again until this many times its cost has passed.
const REST = 4;

export async function ask(route, query, patience = PATIENCE_MS) {
  const signal = AbortSignal.timeout(patience);
  const response = await fetch(`api/${route}?${new URLSearchParams(query)}`, { signal });
  if (!response.ok) throw new Error(await response.text());
  return response.json();
}

// Keeps one part of the page up to date. A new query goes out at once, and outdates the old one.
export class Part {
  fault = null;
  damage = [];
  #route;
  #show;
  #asked = null;

  constructor(route, show) {
    this.#route = route;
    this.#show = show;
  }

  // The same query is repeated only when `version` has changed. `moving` is a further part of the
  // query that follows the version, and so waits for its turn as well.
  async want(query, version, moving = []) {
    const [key, stage] = [JSON.stringify(query), JSON.stringify(version)];
    const last = this.#asked;
    if (last?.key === key && (performance.now() < last.restsUntil || last.stage === stage)) return;
    const mine = (this.#asked = { key, stage, restsUntil: Infinity });
    const began = performance.now();
    const { answer, error } = await ask(this.#route, [...new URLSearchParams(query), ...moving]).then(
      (answer) => ({ answer }),
      (error) => ({ error }),
    );
    if (mine !== this.#asked) return;
    mine.restsUntil = began + (1 + REST) * (performance.now() - began);
    this.fault = error?.message ?? null;
    this.damage = answer?.damage ?? [];
    if (error) mine.stage = null;
    else this.#show(answer);
  }

  forget() {
    [this.#asked, this.fault, this.damage] = [null, null, []];
  }
}
