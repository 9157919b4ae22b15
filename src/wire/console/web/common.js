// Calls to the gateway, and the making of elements. Text only ever becomes a text node.

const SESSION = "bucketgate-session";
const ENDED = "Your session has ended. Sign in again.";
// An XML document that is parsed and read never joins the page, so nothing in it can run.
const asXml = window.trustedTypes?.createPolicy("xml", { createHTML: (text) => text });

export const session = {
  get: () => sessionStorage.getItem(SESSION),
  /** @param {string | null} value @param {string} [notice] why it changed, if the user did not ask for that */
  set(value, notice) {
    if (value) sessionStorage.setItem(SESSION, value);
    else sessionStorage.removeItem(SESSION);
    dispatchEvent(new CustomEvent("session", { detail: notice }));
  },
};

/** An error that the gateway answered with. */
class Refusal extends Error {
  /** @param {string} code @param {string} message */
  constructor(code, message) {
    super(`${code}: ${message}`);
    this.code = code;
  }
}

/** @param {string} text @returns {Document} */
export function xml(text) {
  return new DOMParser().parseFromString(asXml?.createHTML(text) ?? text, "application/xml");
}

/** @param {Document | Element} parent @param {string} name @returns {string} */
export function textOf(parent, name) {
  return parent.querySelector(name)?.textContent ?? "";
}

/**
 * @typedef {{body?: Blob | string, signal?: AbortSignal, progress?: (bytes: number) => void,
 *   headers?: Record<string, string>, held?: string | null}} Options `held` is the session to act in.
 * @param {string} method @param {string} url @param {Options} [options] @returns {Promise<XMLHttpRequest>}
 */
export function send(method, url, { body, signal, progress, headers, held = session.get() } = {}) {
  return new Promise((resolve, reject) => {
    signal?.throwIfAborted();
    const request = new XMLHttpRequest();
    request.open(method, url);
    for (const [name, value] of Object.entries({ "x-bucketgate-session": held ?? "", ...headers })) {
      request.setRequestHeader(name, value);
    }
    if (progress) request.upload.onprogress = (event) => progress(event.loaded);
    const abort = () => request.abort();
    signal?.addEventListener("abort", abort);
    request.onloadend = () => signal?.removeEventListener("abort", abort);
    request.onabort = () => reject(signal?.reason);
    request.onerror = () => reject(new Error("The gateway did not answer."));
    request.onload = () => {
      // A slow operation that fails has already sent its 200.
      const failure = request.responseText ? request.responseXML?.documentElement : null;
      if (request.status < 300 && failure?.nodeName !== "Error") return resolve(request);
      if (!failure) return reject(new Refusal(String(request.status), request.statusText));
      const refusal = new Refusal(textOf(failure, "Code"), textOf(failure, "Message"));
      if (["InvalidToken", "ExpiredToken"].includes(refusal.code) && held === session.get()) session.set(null, ENDED);
      reject(refusal);
    };
    request.send(body);
  });
}

/** @param {string} name @param {object} [input] @returns {Promise<any>} */
export async function api(name, input) {
  const answer = await send(input ? "POST" : "GET", `api/${name}`, { body: input && JSON.stringify(input) });
  return JSON.parse(answer.responseText);
}

/** @param {string} method @param {string} bucket @param {Record<string, string>} query @param {Options} [options] */
export function s3(method, bucket, query, options) {
  const pairs = Object.entries(query).map(([name, value]) => `${name}=${encodeURIComponent(value)}`);
  return send(method, `s3/${encodeURIComponent(bucket)}?${pairs.join("&")}`, options);
}

/** @param {unknown} error */
export function complain(error) {
  document.getElementById("problem").textContent = error instanceof Error ? error.message : "";
}

/**
 * An element. An attribute named `on…` is a handler, whose failure is shown.
 * @param {string} tag @param {Record<string, any>} [attributes] @param {...(Node | string | null)} children
 * @returns {any}
 */
export function h(tag, attributes = {}, ...children) {
  const element = ["svg", "polyline", "rect"].includes(tag)
    ? document.createElementNS("http://www.w3.org/2000/svg", tag)
    : document.createElement(tag);
  for (const [name, value] of Object.entries(attributes)) {
    if (name.startsWith("on")) {
      element.addEventListener(name.slice(2), async (event) => {
        if (name === "onsubmit") event.preventDefault();
        complain(null);
        try {
          await value(event);
        } catch (error) {
          complain(error);
        }
      });
    } else if (value !== false && value != null) {
      element.setAttribute(name, value === true ? "" : value);
    }
  }
  element.append(...children.filter((child) => child != null));
  return element;
}

/** @param {string} label @param {() => unknown} onclick @param {Record<string, any>} [attributes] */
export function button(label, onclick, attributes) {
  return h("button", { type: "button", onclick, ...attributes }, label);
}

/** @param {string} label @param {HTMLElement} control */
export function field(label, control) {
  control.setAttribute("aria-label", label);
  return h("label", {}, label, control);
}

/** @param {HTMLElement} element @param {string} kind @param {string} text */
export function say(element, kind, text) {
  Object.assign(element, { className: kind, textContent: text });
}

/** @param {[string, string?][]} columns each a title and a class @param {HTMLElement} body @param {string} [kind] */
export function table(columns, body, kind) {
  const titles = columns.map(([title, style]) => h("th", { scope: "col", class: style }, title));
  return h("table", { class: kind }, h("thead", {}, h("tr", {}, ...titles)), body);
}

/**
 * A form in a dialog. It closes once `submit` has succeeded, unless that returns `true`.
 * @param {string} title @param {string} action @param {() => Promise<unknown>} submit @param {...Node} content
 */
export function ask(title, action, submit, ...content) {
  const failure = h("p", { role: "alert" });
  const onsubmit = async () => {
    say(failure, "", "");
    try {
      if ((await submit()) !== true) dialog.close();
    } catch (error) {
      say(failure, "bad", error.message);
    }
  };
  const kind = action === "Delete" ? "primary danger" : "primary";
  const buttons = [button("Close", () => dialog.close(), { class: "end" }), h("button", { class: kind }, action)];
  const form = h("form", { class: "stack", onsubmit }, h("h2", {}, title), ...content, failure);
  form.append(h("div", { class: "row" }, ...buttons));
  const dialog = h("dialog", { "aria-label": title }, form);
  dialog.addEventListener("close", () => dialog.remove());
  document.body.append(dialog);
  dialog.showModal();
}

/** @param {Record<string, string>} place @returns {string} */
export function link(place) {
  return `#${new URLSearchParams(place)}`;
}

/** A bucket's title and tabs. @param {string} bucket @param {string} current */
export function bucketHeading(bucket, current) {
  const tab = (view, label) => h("a", { href: link({ view, bucket }), "aria-current": view === current && "page" }, label);
  const tabs = h("nav", { "aria-label": "Bucket", class: "end" }, tab("files", "Files"), tab("policy", "Policy"));
  return h("div", { class: "row" }, h("h1", { class: "name" }, bucket), tabs);
}

/** @param {number} count @returns {string} */
export function bytes(count) {
  const power = Math.min(4, Math.floor(Math.log2(Math.max(count, 1)) / 10));
  return `${(count / 1024 ** power).toFixed(power ? 1 : 0)} ${["B", "KiB", "MiB", "GiB", "TiB"][power]}`;
}

/** @param {string | number} time @returns {string} */
export function when(time) {
  return new Date(time).toLocaleString(undefined, { dateStyle: "medium", timeStyle: "short" });
}
