/**
 * The fault mix. A fault is `{ strike({ sandbox, random, ...scene }), weight, endsSessions, losesLocks }`. The last two
 * say what NFS then no longer promises: that a call under way is done only once, and that locks are still held.
 * The scene has the workers' `paths`, the `side`, `bystanders` and `alone` of network.js, and `strikeAnother`, which
 * deals a second fault on the same side, but none that is marked `endsDaemon`.
 */
import { setTimeout as sleep } from 'node:timers/promises';
import { networkFaults } from './network.js';

const DATA_OPERATIONS = ['read', 'write', 'commit'];
const MDS_OPERATIONS = [
  ...DATA_OPERATIONS,
  ...['open', 'close', 'setAttr', 'create', 'remove', 'rename', 'link', 'readDir', 'lock', 'unlock', 'sequence'],
  ...['layoutGet', 'layoutCommit', 'layoutReturn', 'getDeviceInfo'],
];

const dataServersOf = (sandbox) => Object.keys(sandbox.servers).filter((name) => name !== 'mds');

/** The work is done, and its reply is lost. */
const losing =
  (reply) =>
  ({ sandbox, random }) => {
    const server = random.pick(random.chance(0.6) ? ['mds'] : Object.keys(sandbox.servers));
    const operation = random.pick(server === 'mds' ? MDS_OPERATIONS : DATA_OPERATIONS);
    return sandbox.inject(server, { operation, reply });
  };

async function recall({ sandbox, random, paths }) {
  const [path, isBulk] = [random.pick(paths), random.chance(0.3)];
  if (isBulk) return sandbox.recallAll(random.pick([undefined, '']), random.pick(['any', 'any', 'read', 'write']));
  // The name may have gone since it was picked.
  return Promise.all([sandbox.recall(path), sandbox.recallDelegations(path)]).catch((error) => {
    if (!error.message.includes('no file named')) throw error;
  });
}

/** Calls pile up, and are then served all at once, even those that have been given up. */
async function pause({ sandbox, random }) {
  const server = random.pick(Object.keys(sandbox.servers));
  await sandbox.freeze(server);
  await sleep(random.chance(0.1) ? 1500 : 100);
  await sandbox.thaw(server);
}

const FAULTS = {
  reset: { weight: 2, strike: ({ sandbox, random }) => sandbox.resetConnections(random.pick(['mds', '*'])) },
  'reset before a reply': { weight: 3, strike: losing('reset') },
  'dropped reply': { strike: losing('drop') },
  'MDS restart': { weight: 2, endsSessions: true, strike: ({ sandbox }) => sandbox.restart('mds') },
  recall: { weight: 2, strike: recall },
  'lease expiry': {
    endsSessions: true,
    losesLocks: true,
    strike: ({ sandbox, random }) => sandbox.expire({ keepSessions: random.chance(0.5) }),
  },
  'dead session': { endsSessions: true, strike: ({ sandbox }) => sandbox.destroySessions() },
  pause: { strike: pause },
  'busy server': {
    strike: ({ sandbox, random }) =>
      sandbox.inject('mds', { operation: random.pick(MDS_OPERATIONS), status: 'DELAY', times: 3 }),
  },
  'revoked state': {
    losesLocks: true,
    strike: ({ sandbox, random }) => sandbox.revoke(random.pick(['layout', 'layout', 'open', 'lock', 'delegation'])),
  },
  'changed devices': { strike: ({ sandbox }) => sandbox.notifyDevices('change') },
};

const DATA_SERVER_FAULTS = {
  'data server restart': {
    weight: 2,
    strike: ({ sandbox, random }) => sandbox.restart(random.pick(dataServersOf(sandbox))),
  },
  'data server error': {
    strike: ({ sandbox, random }) =>
      sandbox.inject(random.pick(dataServersOf(sandbox)), { operation: random.pick(DATA_OPERATIONS), status: 'IO' }),
  },
};

/**
 * Deals faults from a shuffled deck, so that even a short run meets every kind. One marked `comesFirst` opens the run,
 * while no other fault has yet driven the client off its layouts.
 */
export class Saboteur {
  countByKind = {};
  #faultByKind;
  #deck = [];
  #decksDealt = 0;
  #striking = new Set();
  #struck = { endsSessions: 0, losesLocks: 0 };

  /** An extra fault replaces the one of its name, and with a weight of 0 takes it out. */
  constructor(sandbox, random, extraFaults) {
    Object.assign(this, { sandbox, random });
    this.#faultByKind = {
      ...FAULTS,
      ...(dataServersOf(sandbox).length > 0 && DATA_SERVER_FAULTS),
      ...networkFaults(sandbox),
      ...extraFaults,
    };
  }

  get hasDealtEveryKind() {
    return Object.entries(this.#faultByKind).every(([kind, { weight }]) => weight === 0 || kind in this.countByKind);
  }

  get count() {
    return Object.values(this.countByKind).reduce((sum, count) => sum + count, 0);
  }

  async strike(scene, note, mayDeal = () => true) {
    const { sandbox, random } = this;
    const kind = this.#deal(mayDeal);
    const fault = this.#faultByKind[kind];
    this.countByKind[kind] = (this.countByKind[kind] ?? 0) + 1;
    note(`${kind}, with mount ${scene.sides.indexOf(scene.side)} as its side`);
    const strikeAnother = () => this.strike(scene, note, ({ endsDaemon }) => !endsDaemon);
    this.#striking.add(fault);
    await fault.strike({ sandbox, random, note, strikeAnother, ...scene });
    for (const effect of Object.keys(this.#struck)) if (fault[effect]) this.#struck[effect]++;
    this.#striking.delete(fault);
  }

  /** Gives a function that says whether a fault with this effect has struck since now. */
  watch(effect) {
    const before = this.#struck[effect];
    return () => this.#struck[effect] > before || [...this.#striking].some((fault) => fault[effect]);
  }

  #deal(mayDeal) {
    const isEligible = (kind) => mayDeal(this.#faultByKind[kind]);
    while (!this.#deck.some(isEligible)) this.#addDeck();
    const eligible = this.#deck.filter(isEligible);
    const first = eligible.find((kind) => this.#faultByKind[kind].comesFirst && !(kind in this.countByKind));
    return this.#deck.splice(this.#deck.indexOf(first ?? this.random.pick(eligible)), 1)[0];
  }

  /** A weight need not be whole: one of 0.5 is in every other deck. */
  #addDeck() {
    const decks = this.#decksDealt++;
    for (const [kind, { weight = 1 }] of Object.entries(this.#faultByKind))
      this.#deck.push(...Array(Math.round((decks + 1) * weight) - Math.round(decks * weight)).fill(kind));
  }
}
