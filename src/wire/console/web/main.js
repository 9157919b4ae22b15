// Signing in, the list of buckets, and the choice of view by the URL's fragment.

import { activity } from "./activity.js";
import { api, ask, button, complain, field, h, link, s3, say, session, table, when } from "./common.js";
import { files } from "./files.js";
import { policy } from "./policy.js";

/**
 * What a view starts from. `signal` aborts when the view is left.
 * @typedef {{bucket: string, prefix: string, me: any, signal: AbortSignal}} Place
 */

let leaving = new AbortController();
let me = null;

/** @param {?string} [notice] @returns {Node[]} */
function signIn(notice) {
  const access = h("input", { required: true, autocomplete: "username", spellcheck: "false", autocapitalize: "off" });
  const secret = h("input", { required: true, type: "password", autocomplete: "current-password" });
  const failure = h("p", { role: "alert", class: notice && "warn" }, notice);
  const onsubmit = async () => {
    const key = { access_key: access.value.trim(), secret_key: secret.value.trim() };
    try {
      session.set((await api("sign-in", { key })).session);
    } catch (error) {
      say(failure, "bad", error.message);
    }
  };
  const warning = "This connection is not encrypted, and your secret key would cross it in clear. Use HTTPS or a tunnel.";
  return [
    h("form", { class: "card stack narrow", onsubmit },
      h("h1", {}, "Sign in"),
      isSecureContext ? null : h("p", { class: "warn" }, warning),
      field("Access key", access),
      field("Secret key", secret),
      failure,
      h("button", { class: "primary" }, "Sign in")),
  ];
}

/** @param {string} title @param {string} action @param {(name: string) => Promise<unknown>} [first] */
function askForBucket(title, action, first) {
  const name = h("input", { required: true, spellcheck: "false", autocapitalize: "off" });
  const submit = async () => {
    await first?.(name.value);
    location.hash = link({ view: "files", bucket: name.value });
  };
  ask(title, action, submit, field("Bucket name", name));
}

/** @returns {Promise<Node[]>} */
async function buckets() {
  const create = (name) => s3("PUT", name, {});
  const heading = h("div", { class: "row" },
    h("h1", {}, "Buckets"),
    h("div", { class: "row end" },
      button("Open by name", () => askForBucket("Open a bucket", "Open")),
      button("New bucket", () => askForBucket("New bucket", "Create", create), { class: "primary" })));
  let all;
  try {
    all = await api("buckets");
  } catch (error) {
    if (error.code !== "AccessDenied") throw error;
    return [heading, h("p", { class: "card" }, "This key may not list buckets. Open one by its name.")];
  }
  const rows = h("tbody");
  for (const bucket of all) {
    const access = { true: "Public", false: "Private", null: "Unknown" }[bucket.public];
    rows.append(h("tr", {},
      h("td", {}, h("a", { class: "name", href: link({ view: "files", bucket: bucket.name }) }, bucket.name)),
      h("td", {}, h("span", { class: `badge ${access.toLowerCase()}` }, access)),
      h("td", { class: "wide quiet" }, when(bucket.created))));
  }
  if (!all.length) return [heading, h("p", { class: "card" }, "This account has no buckets yet.")];
  const count = (state) => all.filter((bucket) => bucket.public === state).length;
  const unknown = count(null) ? ` This key may not ask that of ${count(null)}.` : "";
  return [
    heading,
    h("p", { class: "quiet" }, `${count(true)} of ${all.length} public by the bucket's policy or ACL.${unknown}`),
    h("div", { class: "card" }, table([["Name"], ["Access"], ["Created", "wide"]], rows)),
  ];
}

/** @param {?string} [notice] for the sign-in form */
async function show(notice) {
  leaving.abort();
  const { signal } = (leaving = new AbortController());
  const place = new URLSearchParams(location.hash.slice(1));
  const view = new Map(Object.entries({ files, policy, activity })).get(place.get("view")) ?? buckets;
  const main = document.querySelector("main");
  document.querySelectorAll("dialog").forEach((dialog) => dialog.close());
  complain(null);
  let content = [];
  try {
    me = session.get() ? (me ?? (await api("session"))) : null;
    const start = { bucket: place.get("bucket") ?? "", prefix: place.get("prefix") ?? "", me, signal };
    content = me ? await view(start) : signIn(notice);
  } catch (error) {
    if (!signal.aborted) complain(error);
  }
  if (signal.aborted) return;
  for (const part of document.querySelectorAll("header nav, #caller")) part.hidden = !me;
  document.querySelector("#caller span").textContent = me?.name ?? "";
  document.querySelectorAll("header nav a").forEach((tab, index) => {
    tab.ariaCurrent = index === Number(view === activity) ? "page" : null;
  });
  main.replaceChildren(...content);
  const title = main.querySelector("h1");
  title?.setAttribute("tabindex", "-1");
  document.title = title ? `${title.textContent} · bucketgate` : "bucketgate";
  (main.querySelector(".narrow input") ?? title)?.focus();
}

document.querySelector("#caller button").addEventListener("click", () => {
  history.replaceState(null, "", location.pathname);
  session.set(null);
});
addEventListener("hashchange", () => show());
addEventListener("session", (event) => {
  me = null;
  show(event.detail);
});
show();
