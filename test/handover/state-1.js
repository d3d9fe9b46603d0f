/**
 * What `state-1.br` holds. That file is the whole shared memory of version 1, as commit 6e73bc9 wrote it on a little-endian
 * host: these rows, marked 1, 2, 3 and so on, and a request whose second mark is the place of the bytes "unsafe".
 */
const [fileHandle, owner, stateid, name] = ['handle', 'owner', 'twelve bytes', 'name'].map((text) => Buffer.from(text));
const credential = { uid: 1, gid: 2, groups: [3, 4] };

export const ROWS = [
  ['mount', '{"device":"0:50"}'],
  ['client', { clientId: 5n, isRecovering: true }],
  [
    'sessions',
    { id: owner, host: 'host', address: '::1', port: 2049, minorVersion: 2, flavor: 'krb5', isDataServer: true },
  ],
  ['initiator', Buffer.from('isid..')],
  ['units', { host: 'host', port: 3260, targetName: 'iqn', lun: name }],
  ['progress', { kind: 'appending', offset: 6 }],
  ['progress', { kind: 'sent', minorVersion: 1, flavor: 'sys', credential, requests: name }],
  ['progress', { kind: 'done' }],
  ['progress', { kind: 'created', fileHandle, owner, stateid }],
  ['progress', { kind: 'doubtful' }],
  ['volumes', { major: 7n, minor: 8n, index: 9 }],
  ['nodes', { node: 10, fileHandle, type: 1, fileId: 11n, volume: 9 }],
  ['names', { parent: 1, name, node: 10 }],
  ['hiddenNames', { parent: 1, name, node: 12, credential }],
  ['directories', { handle: 13, node: 10, credential, maySearch: true }],
  ['descriptors', { handle: 14, node: 12, flags: 2, credential, openOwner: owner, ofdOwner: 15n }],
  ['opens', { fileHandle, credential, owner, stateid, modes: [1, 3] }],
  ['delegations', { fileHandle, credential, stateid, isForWriting: true }],
  [
    'lockOwners',
    { name: 'locker', scope: 'localFlock', mayBeDescription: true, handles: [14], stateid, standing: 'releasing' },
  ],
  ['locks', { type: 'write', start: 16, end: Infinity, pid: 17 }],
  ['writes', { order: 18, handle: 14, offset: 19, place: 20 }],
  ['failures', { node: 12, errno: 'ENOSPC' }],
  ['lostPaths', 'a/path'],
];
