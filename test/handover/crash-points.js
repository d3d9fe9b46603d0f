/**
 * Preloaded into a daemon, kills it at a chosen point of a request. The request chooses, by a word in its names or its
 * data. Only `poison` strikes a daemon that serves the request again.
 */
if (process.argv[1]?.endsWith('/daemon.js')) {
  const { Attempt } = await import('../../dist/handover/attempt.js');
  const { Journal } = await import('../../dist/fuse/device/journal.js');
  const { Dispatcher } = await import('../../dist/fuse/device/dispatcher.js');
  const { Request } = await import('../../dist/fuse/device/request.js');
  const { Opcode } = await import('../../dist/fuse/device/protocol.js');

  const { SessionNumbers } = await import('../../dist/nfs4/session-numbers.js');
  const { existsSync, rmSync } = await import('node:fs');

  const die = () => process.kill(process.pid, 'SIGKILL');
  // A truncation, a punch and a copy have no name, so a length of 6666 asks.
  const UNHEARD_LENGTH = Buffer.from(BigUint64Array.of(6666n).buffer);
  const ALTERATIONS = [Opcode.SETATTR, Opcode.FALLOCATE, Opcode.COPY_FILE_RANGE];
  const requestsById = new Map();
  let isCloseFatal = false;
  const says = ({ opcode, message, payload }, word) =>
    opcode !== Opcode.LOOKUP && (message.includes(word) || payload?.data.includes(word));
  const asks = (request, word) => request !== undefined && !request.caller.attempt?.isRepeat && says(request, word);

  const before = (prototype, name, act) => {
    const original = prototype[name];
    prototype[name] = function (...args) {
      act(this, () => original.apply(this, args), ...args);
      return original.apply(this, args);
    };
  };

  before(Journal.prototype, 'receive', (_, __, request) => {
    if (asks(request, '@unrecorded')) die();
    isCloseFatal ||= asks(request, '@closed');
    requestsById.set(request.unique, request);
  });
  before(Attempt.prototype, 'note', ({ id }, note, progress) => {
    const request = requestsById.get(id);
    const isFirst = progress?.kind === 'sent' || progress?.kind === 'appending';
    if (isFirst && asks(request, '@unsent')) die(note());
    if (
      !isFirst &&
      (asks(request, '@unheard') || (ALTERATIONS.includes(request?.opcode) && asks(request, UNHEARD_LENGTH)))
    )
      die();
  });
  for (const name of ['reply', 'fail']) {
    before(Request.prototype, name, (request, answer) => {
      if (asks(request, '@unanswered')) die();
      if (asks(request, '@answered') || (isCloseFatal && request.opcode === Opcode.FLUSH)) die(answer());
      // A lock has no name, so its length asks.
      const isLock = request.opcode === Opcode.SETLK && !request.caller.attempt.isRepeat;
      if (isLock && request.message.readBigUInt64LE(64) - request.message.readBigUInt64LE(56) === 665n) die();
    });
  }
  // No request is under way then, so a file beside the mount point asks.
  before(SessionNumbers.prototype, 'set', (_, __, ___, number) => {
    const sign = `${process.argv.at(-1)}@session`;
    if (number?.isSent === false && existsSync(sign)) die(rmSync(sign));
  });
  before(Dispatcher.prototype, 'dispatch', (_, __, request) => {
    if (says(request, '@poison')) die();
    while (asks(request, '@spin'));
  });
  // The bundle has its own copies of these classes, so the daemon runs from here, and never gets to it.
  await (await import('../../dist/cli/daemon-life.js')).runDaemon();
}
