// One folder of a bucket.

import { api, ask, bucketHeading, button, bytes, complain, field, h, link, s3, table, textOf, when, xml } from "./common.js";
import { upload } from "./upload.js";

const PAGE = 200;
const ENDPOINT = "bucketgate-endpoint";

/** A name with its control and direction characters spelled out, so that it cannot pass for another. @param {string} name */
function visible(name) {
  return name.replace(/[\p{Cc}\u202a-\u202e\u2066-\u2069]/gu, (hidden) => `\\u{${hidden.codePointAt(0).toString(16)}}`);
}

/** @param {string} bucket @param {string} key */
async function download(bucket, key) {
  h("a", { href: (await api("ticket", { bucket, key })).url, download: true }).click();
}

/** @param {string} bucket @param {string} key @param {{scheme: string, domain: ?string, port: number}} served */
function share(bucket, key, served) {
  const usual = `${served.scheme}://${served.domain ?? location.hostname}:${served.port}`;
  const endpoint = h("input", { required: true, type: "url", value: localStorage.getItem(ENDPOINT) ?? usual });
  const terms = Object.entries({ "1 hour": 3600, "1 day": 86400, "1 week": 604800 });
  const term = h("select", {}, ...terms.map(([label, value]) => h("option", { value }, label)));
  const url = h("input", { readonly: true });
  const copy = button("Copy", async () => {
    await navigator.clipboard.writeText(url.value);
    copy.textContent = "Copied";
  }, { hidden: !navigator.clipboard });
  const result = h("div", { class: "joined", hidden: true }, field("Link", url), copy);
  const submit = async () => {
    url.value = (await api("share", { bucket, key, endpoint: endpoint.value, seconds: Number(term.value) })).url;
    if (endpoint.value === usual) localStorage.removeItem(ENDPOINT);
    else localStorage.setItem(ENDPOINT, endpoint.value);
    result.hidden = false;
    copy.textContent = "Copy";
    url.focus();
    url.select();
    url.scrollLeft = 0;
    return true;
  };
  ask("Share by link", "Make link", submit,
    h("p", { class: "name" }, visible(key)),
    h("p", { class: "quiet" }, "Anyone who has the link can download this object."),
    field("Works for", term),
    field("S3 address, as the recipient reaches it", endpoint),
    result);
}

/** @param {string} bucket @param {string} prefix */
function trail(bucket, prefix) {
  const steps = [h("a", { href: link({ view: "files", bucket }) }, "All files")];
  let path = "";
  for (const step of prefix.match(/[^/]*\/|[^/]+/g) ?? []) {
    path += step;
    steps.push(" › ", h("a", { class: "name", href: link({ view: "files", bucket, prefix: path }) }, visible(step)));
  }
  return h("p", { role: "navigation", "aria-label": "Folders" }, ...steps);
}

/** @param {import("./main.js").Place} place @returns {Promise<Node[]>} */
export async function files({ bucket, prefix, me, signal }) {
  const rows = h("tbody");
  const empty = h("p", { class: "quiet", role: "status" });
  const filter = h("input", { type: "search", placeholder: "Starts with", "aria-label": "Name starts with", oninput: () => load() });
  const more = button("Show more", () => load(next), { hidden: true });
  let next = "";
  let latest = 0;

  const nameOf = (key) => visible(key.slice(prefix.length));
  const noteIfEmpty = () => {
    const note = filter.value ? "No name starts with that." : "Nothing here. Drop files to upload them.";
    empty.textContent = rows.children.length || next ? "" : note;
  };
  const folderRow = (folder) => h("tr", {},
    h("td", {}, h("a", { class: "name", href: link({ view: "files", bucket, prefix: folder }) }, nameOf(folder))),
    h("td"), h("td", { class: "wide" }), h("td"));
  const fileRow = (key, item) => {
    const act = (label, onclick) => button(label, onclick, { "aria-label": `${label} ${nameOf(key)}` });
    const remove = async () => {
      await s3("DELETE", bucket, { key });
      row.remove();
      noteIfEmpty();
    };
    const row = h("tr", {},
      h("td", { class: "name" }, nameOf(key) || "(this folder)"),
      h("td", { class: "number" }, bytes(Number(textOf(item, "Size")))),
      h("td", { class: "wide number quiet" }, when(textOf(item, "LastModified"))),
      h("td", { class: "number" },
        act("Download", () => download(bucket, key)),
        act("Share", () => share(bucket, key, me.s3)),
        act("Delete", () => ask("Delete this object?", "Delete", remove, h("p", { class: "name" }, visible(key))))));
    return row;
  };

  /** @param {string} [token] where to go on from */
  async function load(token) {
    const turn = ++latest;
    const query = { "list-type": "2", "encoding-type": "url", delimiter: "/", prefix: prefix + filter.value, "max-keys": PAGE };
    const page = xml((await s3("GET", bucket, token ? { ...query, "continuation-token": token } : query)).responseText);
    if (turn !== latest || signal.aborted) return;
    const decoded = (item, name) => decodeURIComponent(textOf(item, name).replaceAll("+", " "));
    if (!token) rows.replaceChildren();
    for (const item of page.querySelectorAll("CommonPrefixes")) rows.append(folderRow(decoded(item, "Prefix")));
    for (const item of page.querySelectorAll("Contents")) rows.append(fileRow(decoded(item, "Key"), item));
    next = textOf(page, "NextContinuationToken");
    more.hidden = !next;
    noteIfEmpty();
  }

  /** @param {File[]} chosen */
  async function send(chosen) {
    await Promise.all(chosen.map((file) => upload(bucket, prefix + file.name, file)));
    if (!signal.aborted) await load();
  }
  const picker = h("input", { type: "file", multiple: true, hidden: true, onchange: () => {
    const chosen = [...picker.files];
    picker.value = "";
    return send(chosen);
  } });
  const newFolder = () => {
    const name = h("input", { required: true, pattern: "[^\\/]+" });
    ask("New folder", "Create", () => s3("PUT", bucket, { key: `${prefix}${name.value}/` }).then(() => load()), field("Folder name", name));
  };
  const dragging = (over) => (event) => {
    event.preventDefault();
    card.classList.toggle("dropping", over);
    return event.type === "drop" && send([...event.dataTransfer.files]);
  };
  const card = h("div", { class: "card stack", ondragover: dragging(true), ondragleave: dragging(false), ondrop: dragging(false) },
    table([["Name"], ["Size", "number"], ["Modified", "wide number"], ["Actions", "number"]], rows, "files"), empty, more);

  // A key that may not list may still upload, or edit the policy.
  await load().catch((error) => signal.aborted || complain(error));
  const tools = h("div", { class: "joined end" },
    filter, button("New folder", newFolder), button("Upload", () => picker.click(), { class: "primary" }), picker);
  return [bucketHeading(bucket, "files"), h("div", { class: "row" }, trail(bucket, prefix), tools), card];
}
