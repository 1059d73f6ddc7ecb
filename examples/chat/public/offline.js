// A service worker that keeps a copy of the page's files, for when the network fails.

const FILES = ["./", "main.js", "style.css"];

addEventListener("install", (event) => {
  event.waitUntil(caches.open("chat").then((cache) => cache.addAll(FILES)));
});

addEventListener("fetch", (event) => {
  if (new URL(event.request.url).origin !== location.origin) return;
  event.respondWith(fetch(event.request).catch(async () => (await caches.match(event.request)) ?? Response.error()));
});
