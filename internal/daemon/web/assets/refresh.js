// Renews the parts of a page that have data-live. Forms lie outside them, so what is being typed stays.
"use strict";

const usualPause = 3000;
// fetch refuses an address that holds a password, and this one never does.
const address = location.origin + location.pathname + location.search;

/**
 * Makes a node like another by the least change, so that focus and selection survive.
 * @param {Node} old
 * @param {Node} fresh
 */
function patch(old, fresh) {
  if (old.isEqualNode(fresh)) return;
  const alike = old instanceof Element && old.cloneNode().isEqualNode(fresh.cloneNode());
  if (!alike) {
    old.parentNode.replaceChild(document.importNode(fresh, true), old);
    return;
  }
  const children = [...old.childNodes];
  fresh.childNodes.forEach((child, i) => {
    if (i < children.length) patch(children[i], child);
    else old.append(document.importNode(child, true));
  });
  children.slice(fresh.childNodes.length).forEach((child) => child.remove());
}

/**
 * Says why the page is out of date, or with "" that it is not.
 * @param {string} why
 */
function showStale(why) {
  const note = document.getElementById("stale");
  note.textContent = why && `This page is out of date: ${why}.`;
  note.hidden = !why;
}

/**
 * Fetches the page again.
 * @returns {Promise<boolean>} Whether to go on.
 */
async function renew() {
  const response = await fetch(address, { signal: AbortSignal.timeout(15000) });
  if (response.status === 401 || response.status === 403) {
    showStale("the token is no longer accepted; load the page again to give another");
    return false;
  }
  const fresh = new DOMParser().parseFromString(await response.text(), "text/html");
  if (document.getElementById("error")) {
    if (response.ok) location.replace(address);
    return !response.ok;
  }
  if (!response.ok) {
    showStale(fresh.getElementById("error")?.textContent ?? `the answer was HTTP ${response.status}`);
    return true;
  }
  for (const part of document.querySelectorAll("[data-live]")) {
    const next = fresh.getElementById(part.id);
    if (next) patch(part, next);
  }
  showStale("");
  return true;
}

/** @returns {Promise<void>} */
async function tick() {
  const began = performance.now();
  try {
    if (!document.hidden && !(await renew())) return;
  } catch {
    showStale("the gateway does not answer");
  }
  // A search of a large fleet takes its time, and must not keep the gateway busy.
  setTimeout(tick, Math.min(Math.max(usualPause, 10 * (performance.now() - began)), 30000));
}

setTimeout(tick, usualPause);
