// @ts-check
// The Socket.IO peer: each object posted in a JSON list is broadcast to its room.
const { createServer } = require("node:http");
const { Server } = require("socket.io");

/**
 * @param {import("node:http").IncomingMessage} request
 * @param {import("node:http").ServerResponse} response
 * @returns {void}
 */
function publish(request, response) {
  /** @type {Buffer[]} */
  const chunks = [];
  request.on("data", (chunk) => chunks.push(chunk));
  request.on("end", () => {
    /** @type {{ room: string }[]} */
    const rows = chunks.length > 0 ? JSON.parse(Buffer.concat(chunks).toString()) : [];
    for (const row of rows) io.to(row.room).emit("row", row);
    response.end("sent");
  });
}

const http = createServer({ keepAliveTimeout: 600_000 }, publish);
const io = new Server(http, { transports: ["websocket"], serveClient: false });
io.on("connection", (socket) => {
  socket.on("join", (/** @type {string} */ room, /** @type {() => void} */ confirm) => {
    socket.join(room);
    confirm();
  });
});
http.listen(Number(process.argv[2]), "127.0.0.1");
