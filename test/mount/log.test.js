import { once } from 'node:events';
import { closeSync, ftruncateSync, readFileSync, statSync } from 'node:fs';
import { createServer } from 'node:net';
import { join } from 'node:path';
import { text } from 'node:stream/consumers';
import t from 'tap';
import { createLog, MAX_LOG_BYTES } from '../../dist/mount/log.js';
import { connectToJournal, openLogFile } from '../../dist/mount/log-destination.js';
import { useMountPoint } from '../support/mount.js';

t.test('a log file has JSON lines at the chosen level, and a bound', async (t) => {
  const { dir, logFile } = useMountPoint(t);
  const destination = openLogFile(logFile, dir);
  const log = createLog(destination, 'info', { mount: dir });
  log.debug('unseen');
  log.warn({ reason: 'why' }, 'seen');
  t.match(JSON.parse(readFileSync(logFile)), { level: 'warn', mount: dir, reason: 'why', msg: 'seen', time: /Z$/ });

  ftruncateSync(destination.fd, MAX_LOG_BYTES);
  log.info('the last');
  log.info('the first');
  t.ok(statSync(`${logFile}.1`).size > MAX_LOG_BYTES);
  t.match(JSON.parse(readFileSync(logFile)), { msg: 'the first' });
  closeSync(destination.fd);
});

t.test('the journal is greeted, and is told the priority of each line', async (t) => {
  const { home, dir, logFile } = useMountPoint(t);
  const path = join(home, 'journal');
  t.equal(await connectToJournal(path), undefined, 'none yet');
  const journal = createServer().listen(path);
  t.teardown(() => void journal.close());
  const [[received], stream] = await Promise.all([once(journal, 'connection'), connectToJournal(path)]);
  stream.end();
  t.equal(await text(received), 'pnfs-mount\n\n6\n1\n0\n0\n0\n');

  const { fd } = openLogFile(logFile, dir);
  createLog({ fd, isJournal: true }, 'info').error('bad');
  closeSync(fd);
  t.match(readFileSync(logFile, 'utf8'), /^<3>\{"level":"error"/);
});
