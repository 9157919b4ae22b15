// Uploads, one at a time. They go on while other views are shown, and end at signing out.

import { button, bytes, h, s3, say, session, textOf, xml } from "./common.js";

const PART = 16 << 20;
const MAX_PARTS = 10000;
const panel = document.getElementById("uploads");
/** @type {Set<AbortController>} */
const unfinished = new Set();
let queue = Promise.resolve();

addEventListener("beforeunload", (event) => unfinished.size && event.preventDefault());
addEventListener("session", () => {
  unfinished.forEach((control) => control.abort());
  panel.firstChild.replaceChildren();
});

/** @param {string} bucket @param {string} key @param {File} file @param {import("./common.js").Options} options */
async function transfer(bucket, key, file, { signal, progress }) {
  const headers = { "content-type": file.type || "application/octet-stream" };
  if (file.size <= PART) return void (await s3("PUT", bucket, { key }, { body: file, headers, signal, progress }));
  const uploadId = textOf(xml((await s3("POST", bucket, { key, uploads: "" }, { headers, signal })).responseText), "UploadId");
  // The parts are to be thrown away even after signing out.
  const held = session.get();
  try {
    const size = Math.max(PART, Math.ceil(file.size / MAX_PARTS));
    const list = document.implementation.createDocument(null, "CompleteMultipartUpload");
    const add = (parent, name, text = "") => Object.assign(parent.appendChild(list.createElement(name)), { textContent: text });
    for (let start = 0, partNumber = 1; start < file.size; start += size, partNumber++) {
      const options = { body: file.slice(start, start + size), signal, progress: (sent) => progress(start + sent) };
      const answer = await s3("PUT", bucket, { key, uploadId, partNumber }, options);
      const part = add(list.documentElement, "Part");
      add(part, "PartNumber", partNumber);
      add(part, "ETag", answer.getResponseHeader("ETag"));
    }
    await s3("POST", bucket, { key, uploadId }, { body: new XMLSerializer().serializeToString(list) });
  } catch (error) {
    // The first failure is the one to show.
    await s3("DELETE", bucket, { key, uploadId }, { held }).catch(() => {});
    throw error;
  }
}

/** Ends when the file is stored, or its failure is shown. @param {string} bucket @param {string} key @param {File} file */
export function upload(bucket, key, file) {
  const control = new AbortController();
  const bar = h("progress", { max: file.size || 1, value: 0, "aria-label": `Upload of ${file.name}` });
  const state = h("span", { class: "quiet", role: "status" }, "Waiting");
  const dismiss = button("Cancel", () => {
    control.abort();
    item.remove();
  }, { class: "end" });
  const item = h("li", { class: "card stack" }, h("p", { class: "name" }, file.name), bar, h("div", { class: "row" }, state, dismiss));
  panel.hidden = false;
  panel.firstChild.append(item);
  unfinished.add(control);
  queue = queue.then(async () => {
    try {
      state.textContent = `Uploading ${bytes(file.size)}`;
      await transfer(bucket, key, file, { signal: control.signal, progress: (sent) => (bar.value = sent) });
      bar.value = bar.max;
      state.textContent = "Uploaded";
      setTimeout(() => item.remove(), 5000);
    } catch (error) {
      bar.remove();
      say(state, "bad", error.message);
    }
    dismiss.textContent = "Dismiss";
    unfinished.delete(control);
  });
  return queue;
}
