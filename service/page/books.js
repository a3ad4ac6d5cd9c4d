// Stored books, and trades to try on them.

import { Refusal, button, byId, call, callForJson, counted, element, guarded, listed } from "./common.js";
import { startJob } from "./jobs.js";

const form = byId("trade");
let chosen;

const pathOf = (name) => `v1/books/${encodeURIComponent(name)}`;

function trade() {
  const { type, asset, quantity, option, strike, maturity, multiplier, remove, json } =
    Object.fromEntries(new FormData(form));
  if (json.trim()) return json;
  const terms = { type, asset, quantity, ...(type !== "stock" && { option, strike, maturity, multiplier }) };
  const add = asset || quantity ? [terms] : [];
  if (!add.length && !remove.trim()) throw new Refusal("Give a position to add, or an id to remove.");
  return JSON.stringify({ add, remove: listed(remove) });
}

function showFields() {
  for (const label of form.querySelectorAll(".of-option")) label.hidden = form.elements.type.value === "stock";
}

function choose(name) {
  byId("trade-book").textContent = chosen = name;
  form.hidden = false;
  showFields();
}

async function remove(name) {
  if (!confirm(`Delete the book ${name}?`)) return;
  await call(pathOf(name), { method: "DELETE" });
  if (name === chosen) form.hidden = true;
  await listBooks();
}

function rowOf({ name, version, positions }) {
  const facts = element("div", { className: "faint" }, `${counted(positions, "position")}, version ${version}`);
  return element(
    "li",
    {},
    element("div", {}, element("bdi", {}, name), facts),
    button("Risk", guarded("books", () => startJob(`${pathOf(name)}/risk`))),
    button("What if", () => choose(name)),
    button("Delete", guarded("books", () => remove(name))),
  );
}

export const listBooks = guarded("books", async () => {
  const { books } = await callForJson("v1/books");
  byId("book-list").replaceChildren(...books.map(rowOf));
  byId("books").hidden = !books.length;
});

export async function storeBook(name, body) {
  if (!name || name.includes("/")) throw new Refusal("Give the book a name, with no slash in it.");
  const put = (headers) => call(pathOf(name), { method: "PUT", body, headers });
  await put({ "If-None-Match": "*" }).catch((error) => {
    if (error.status !== 412) throw error;
    return confirm(`Replace the book ${name}?`) && put();
  });
  await listBooks();
  choose(name);
}

form.elements.type.onchange = showFields;
form.onsubmit = guarded("books", () => startJob(`${pathOf(chosen)}/what-if`, trade()));
byId("book-trade").onclick = guarded("books", async ({ target }) => {
  const body = trade();
  target.disabled = true;
  await call(pathOf(chosen), { method: "PATCH", body }).finally(() => (target.disabled = false));
  form.reset();
  showFields();
  await listBooks();
});
