/**
 * The network between one mount and the MDS: a TCP relay that can fall silent, and then loses nothing but time.
 *
 * Open that mount's files only in another process. A child of this one would close its copies of them as it starts, and
 * so wait for the relay, which does not run until the child has started.
 */
import { once } from 'node:events';
import { connect, createServer } from 'node:net';

export class Link {
  #listener;
  #sockets = new Set();
  #accepted = 0;
  /** Connections with a lower number are silent. */
  #silentBelow = 0;
  /** What has come from either end of a silent connection, in order. */
  #backlog = [];

  static async to({ host, port }) {
    const link = new Link();
    link.#listener = createServer({ noDelay: true }, (near) => link.#accept(near, { host, port }));
    await once(link.#listener.listen(0, host), 'listening');
    return link;
  }

  get port() {
    return this.#listener.address().port;
  }

  /** Resolves when the mount next connects. */
  async nextConnection() {
    await once(this.#listener, 'connection');
  }

  /** Neither end hears anything of the other: no data, no new connection, and no end of one. */
  silence() {
    this.#silentBelow = Infinity;
  }

  /** The same for the present connections only. New ones work. */
  holdConnections() {
    this.#silentBelow = this.#accepted;
  }

  /** Delivers all that was held, also on connections that their sender has since given up. */
  heal() {
    this.#silentBelow = 0;
    for (const deliver of this.#backlog.splice(0)) deliver();
  }

  close() {
    this.#listener.close();
    for (const socket of this.#sockets) socket.destroy();
  }

  #accept(near, server) {
    const number = this.#accepted++;
    const pass = (deliver) => (number < this.#silentBelow ? this.#backlog.push(deliver) : deliver());
    let far;
    this.#carry(near, () => far, pass);
    pass(() => {
      far = connect({ ...server, noDelay: true });
      this.#carry(far, () => near, pass);
    });
  }

  #carry(from, other, pass) {
    const send = (act) => pass(() => other().writable && act(other()));
    this.#sockets.add(from);
    from.on('error', () => {});
    from.on('data', (chunk) => send((to) => to.write(chunk)));
    from.on('close', () => {
      this.#sockets.delete(from);
      send((to) => to.end());
    });
  }
}
