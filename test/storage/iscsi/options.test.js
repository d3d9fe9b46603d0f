import { createHash } from 'node:crypto';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import t from 'tap';
import { checkIscsiName, formatLunUrl, parseLunUrl } from '../../../dist/storage/iscsi/address.js';
import { readChap } from '../../../dist/storage/iscsi/chap.js';
import { useDirectory } from '../support.js';

const NAME = 'iqn.2025-01.com.example:disk';

t.test('URLs', async (t) => {
  t.same(parseLunUrl(`iscsi://nas1/${NAME}/0`), { host: 'nas1', port: 3260, targetName: NAME, lun: 0 });
  const full = `iscsi://[::1]:860/${NAME}/16383`;
  t.equal(formatLunUrl(parseLunUrl(full)), full);
  for (const [text, why] of [
    [`iscsi://nas1/${NAME}`, /needs a host, a target and a LUN/],
    [`http://nas1/${NAME}/0`, /needs a host/],
    [`iscsi://nas1:0/${NAME}/0`, /host or port/],
    [`iscsi://::1/${NAME}/0`, /host or port/],
    ['iscsi://nas1/disk/0', /its target is not a name/],
    [`iscsi://nas1/${NAME}/16384`, /its LUN/],
    [`iscsi://alice%hunter2@nas1/${NAME}/0`, /^an iSCSI URL takes no user, secret or query\.$/],
  ]) {
    t.throws(() => parseLunUrl(text), { message: why, exitCode: 1 });
  }
  for (const name of ['', 'host1', 'iqn.a b', `iqn.${'a'.repeat(220)}`])
    t.throws(() => checkIscsiName(name), /not an iSCSI name/);
});

t.test('the CHAP secret file', async (t) => {
  const path = join(useDirectory(t), 'secret');
  const read = (contents) => {
    writeFileSync(path, contents);
    return readChap('alice', path);
  };
  const secret = 'sésame ouvre-toi';
  const utf16 = Buffer.from(`\ufeff${secret}\r\n`, 'utf16le');
  const expected = createHash('md5').update(`\x07${secret}challenge`).digest();
  for (const contents of [
    secret,
    `${secret}\n`,
    `\ufeff${secret}\r\n\r\n`,
    `\n${secret}\r`,
    utf16,
    Buffer.from(utf16).swap16(),
  ]) {
    t.same((await read(contents)).respond('md5', 7, Buffer.from('challenge')), expected);
  }
  for (const [contents, why] of [
    ['\n', /is empty/],
    [`alice\n${secret}\n`, /more than one line/],
    [`${secret} \n`, /a space before or after/],
    [Buffer.from(secret, 'latin1'), /not UTF-8/],
    [Buffer.from('sesame', 'utf16le'), /control character/],
    [secret.repeat(100), /longer than 1024/],
  ]) {
    const { message } = await read(contents).catch((error) => error);
    t.match(message, why);
    t.notMatch(message, /same/);
  }
  await t.rejects(readChap('alice', `${path}.missing`), /cannot be read: ENOENT/);
  await t.rejects(readChap('a\0b', path), /cannot be a CHAP user/);
});
