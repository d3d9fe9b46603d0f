import t from 'tap';
import { parseSource } from '../../dist/mount/source.js';

t.test('every form of a source', async (t) => {
  for (const [text, host, path, port] of [
    ['nas1:/export', 'nas1', '/export'],
    ['nas1.example.org:/', 'nas1.example.org', '/'],
    ['192.0.2.7://a//./b/', '192.0.2.7', '/a/b'],
    ['[::1]:/export', '::1', '/export'],
    ['[fe80::7%eth0]:/export', 'fe80::7%eth0', '/export'],
    ['nas1:/my files/a:b,"c" $(d) 100%', 'nas1', '/my files/a:b,"c" $(d) 100%'],
    ['nfs:/export', 'nfs', '/export'],
    ['nfs://nas1/export/', 'nas1', '/export'],
    ['nfs://nas1', 'nas1', '/'],
    ['NFS://nas1:2050//my%20files', 'nas1', '/my files', 2050],
    ['nfs://[::1]:2050/a b', '::1', '/a b', 2050],
    ['nfs://nas1:/export', 'nas1', '/export'],
  ]) {
    t.strictSame(parseSource(text), { text, host, path, ...(port && { port }) }, text);
  }
});

t.test('a malformed source is a usage error that says what is wrong', async (t) => {
  for (const [text, message, remedy = /./] of [
    ['', /no colon/],
    ['nas1', /no colon/],
    ['\uFEFFnas1:/export', /byte-order mark/],
    ['nas1/export', /no colon/],
    ['//nas1/export', /no colon/],
    [':/export', /no server/],
    ['nas1:', /does not begin with a slash/],
    ['nas1:export', /does not begin with a slash/],
    ['nas1:2050:/export', /a port/, /nas1:\/export with -o port=2050/],
    ['2001:db8::7:/export', /needs brackets/, /\[2001:db8::7\]:\/export/],
    ['[nas1]:/export', /neither a host name nor an address/],
    ['me@nas1:/export', /neither a host name nor an address/],
    ['nas1:/a/../b', /"\.\."/],
    [`nas1:/${'a/'.repeat(2048)}`, /over 4095 bytes/],
    ['smb://nas1/export', /not a valid nfs:\/\/ URL/],
    ['nfs://nas1:port/export', /not a valid nfs:\/\/ URL/],
    ['nfs://nas1:65536/export', /port/],
    ['nfs://nas1/100%', /percent escape/],
    ['nfs://nas1/a%00', /zero byte/],
    ['nfs://nas1/export?version=4', /no query/],
  ]) {
    t.throws(() => parseSource(text), { message, remedy, exitCode: 1 }, text.slice(0, 40));
  }
});
