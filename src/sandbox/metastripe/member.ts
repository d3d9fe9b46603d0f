/** A metadata server beside the MDS: sessions and leases of its own, on the MDS's names and state (section 6.3). */
import { ExchangeFlag } from '../../nfs4/wire/session-operations.js';
import type { Inode } from '../mds/inode.js';
import { lockOperations } from '../mds/lock-operations.js';
import { nameOperations } from '../mds/name-operations.js';
import { openOperations } from '../mds/open-operations.js';
import type { Context, Handlers } from '../nfs4/context.js';
import { Nfs4Service } from '../nfs4/service.js';
import { refuse } from '../refusal.js';
import type { Server } from '../server.js';
import type { Cluster } from './cluster.js';
import { serveReading } from './reading.js';

type Handler = (context: Context, args: never) => unknown;

/** What may be done without a layout. */
const UNGUARDED = ['putRootFh', 'putFh', 'getFh', 'saveFh', 'restoreFh'];

/** Refuses a name that the client has no layout for, or that this server does not hold. */
function checkName(cluster: Cluster, context: Context, bytes: Buffer): void {
  const directory = cluster.mds.current(context).asDirectory();
  const { isStriped } = cluster.stripingOf(directory);
  if (!cluster.layoutOf(context.client, isStriped ? 'directory' : 'fileHandle', directory)) refuse('PNFS_NO_LAYOUT');
  const name = bytes.toString('latin1');
  if (cluster.holderOf(directory, name).server === context.server) return;
  // A hint may be out of date, and a client may have given a request up. A layout in force may not be misread.
  if (isStriped && context.connection.isOpen)
    cluster.mds.violation(`${context.server.name} was sent the name ${name}, which it does not hold`);
  refuse('PNFS_NO_LAYOUT');
}

/** LINK and RENAME are atomic or refused (section 4.2.1). */
function checkSource(cluster: Cluster, context: Context, holderOf: (source: Inode) => { server: Server }): void {
  if (!cluster.options.crossesServers && holderOf(cluster.mds.saved(context)).server !== context.server) refuse('XDEV');
}

function checkedOperations(cluster: Cluster): Handlers {
  const { mds } = cluster;
  const plain = { ...nameOperations(mds), ...openOperations(mds), ...lockOperations(mds) } as Required<Handlers>;
  const named =
    <Args, Result>(nameIn: (args: Args) => Buffer, handler: (context: Context, args: Args) => Result) =>
    (context: Context, args: Args): Result => {
      checkName(cluster, context, nameIn(args));
      return handler(context, args);
    };
  return {
    ...plain,
    lookup: named((name) => name, plain.lookup),
    remove: named((name) => name, plain.remove),
    create: named(({ name }) => name, plain.create),
    open(context, args) {
      if ('name' in args.claim) checkName(cluster, context, args.claim.name);
      return plain.open(context, args);
    },
    link(context, name) {
      checkName(cluster, context, name);
      checkSource(cluster, context, (file) => cluster.homeOf(file));
      return plain.link(context, name);
    },
    rename(context, args) {
      checkName(cluster, context, args.to);
      checkSource(cluster, context, (from) => cluster.holderOf(from.asDirectory(), args.from.toString('latin1')));
      return plain.rename(context, args);
    },
  };
}

export async function startMember(cluster: Cluster, server: Server): Promise<Nfs4Service> {
  const { mds, options } = cluster;
  const { leaseSeconds = mds.config.leaseSeconds } = options;
  const service = new Nfs4Service(server, { ...mds.config, leaseSeconds }, { roles: () => ExchangeFlag.mds });
  const own = [...Object.keys(service.handlers), ...UNGUARDED];
  Object.assign(service.handlers, checkedOperations(cluster));
  serveReading(cluster, service, leaseSeconds);

  const guarded =
    (handler: Handler): Handler =>
    (context, args) => {
      const { owner } = context.session.client;
      context.actsFor = [...mds.service.clients.all].find((client) => client.owner === owner);
      const needsLayout = cluster.owns(mds.current(context));
      if (needsLayout && !(context.actsFor && cluster.holdsAny(context.actsFor))) refuse('PNFS_NO_LAYOUT');
      return handler(context, args);
    };
  for (const [name, handler] of Object.entries(service.handlers))
    if (!own.includes(name)) Object.assign(service.handlers, { [name]: guarded(handler) });
  await server.listenRpc(service.answer);
  return service;
}
