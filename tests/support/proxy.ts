import { once } from "node:events";
import { connect, createServer } from "node:net";

/** A line to a server, which counts what it carries and can be cut or stalled. */
export async function startProxy(target) {
  const sockets = new Set();
  const carried = { up: 0, down: 0 };
  const limits = { up: Infinity, down: Infinity };
  let isCut = false;

  function carry(from, to, direction) {
    sockets.add(from);
    from.on("data", (bytes) => {
      if (carried[direction] >= limits[direction]) return void from.pause();
      carried[direction] += bytes.length;
      to.write(bytes);
    });
    from.on("error", () => {});
    from.on("close", () => {
      sockets.delete(from);
      to.end();
    });
  }

  const server = createServer((near) => {
    if (isCut) return void near.destroy();
    const far = connect(Number(new URL(target).port), "127.0.0.1");
    carry(near, far, "up");
    carry(far, near, "down");
  });
  await once(server.listen(0, "127.0.0.1"), "listening");

  function cut() {
    isCut = true;
    for (const socket of sockets) socket.destroy();
  }
  return {
    url: `http://127.0.0.1:${server.address().port}`,
    carried,
    cut,
    stallAfter: (direction, bytes) => (limits[direction] = bytes),
    mend() {
      isCut = false;
      Object.assign(limits, { up: Infinity, down: Infinity });
      Object.assign(carried, { up: 0, down: 0 });
    },
    close() {
      cut();
      server.close();
    },
  };
}
