import t from 'tap';
import { formatBytes, formatShare } from '../../dist/cli/format.js';
import { renderLayout } from '../../dist/cli/layout-view.js';
import { printable } from '../../dist/cli/report.js';

const on = (...devices) => [{ stripes: devices.map((device) => (device.device ? device : { device })) }];

t.test('extents and holes are drawn to scale', async (t) => {
  const ranges = [
    { offset: 0, length: 16_384, kind: 'data', mirrors: on({ device: '/dev/sdb', offset: 4096 }) },
    { offset: 16_384, length: 32_768, kind: 'hole', mirrors: [] },
    { offset: 49_152, length: 16_384, kind: 'data', mirrors: on({ device: '/dev/sdc', offset: 0 }) },
  ];
  t.strictSame(renderLayout('f', { size: 65_536, layout: 'block', reason: '', ranges }), [
    'f: 64 KiB, block layout, 3 ranges',
    '',
    `file  |${'A'.repeat(16)}${'.'.repeat(32)}${'B'.repeat(16)}|`,
    '      one letter is 1 KiB',
    '',
    'OFFSET  LENGTH  KIND  WHERE',
    '     0  16 KiB  data  A@4096',
    ' 16384  32 KiB  hole',
    ' 49152  16 KiB  data  B@0',
    '',
    'A  /dev/sdb',
    'B  /dev/sdc',
    '.  no data: reads as zeros',
  ]);
});

t.test('a long striped file shows its pattern, and parity is not drawn as plain stripes', async (t) => {
  const map = (kind) => {
    const ranges = [{ offset: 0, length: 2 ** 40, kind, stripeUnit: 4096, mirrors: on('a', 'b', 'c', 'd') }];
    return renderLayout('f', { size: 2 ** 40, layout: 'objects', reason: '', ranges })[2];
  };
  t.equal(map('dense stripes'), `file  |${'ABCD'.repeat(16)}>`);
  t.equal(map('RAID-5'), `file  |${'='.repeat(64)}|`);
});

t.test('a file with no layout says why', async (t) => {
  t.match(renderLayout('f', { size: 1, layout: 'mds', reason: 'layouts are off', ranges: [] })[1], /layouts are off/);
});

t.test('numbers and text for people', async (t) => {
  t.strictSame([0, 1023, 1536, 2 ** 30, 150.4 * 2 ** 20].map(formatBytes), [
    '0 B',
    '1023 B',
    '1.5 KiB',
    '1 GiB',
    '150 MiB',
  ]);
  t.strictSame(
    [0, 1, 500, 999, 1000].map((part) => formatShare(part, 1000)),
    ['0%', '1%', '50%', '99%', '100%'],
  );
  t.equal(printable('a\x1b[2J\n\x9bé'), 'a?[2J\n?é');
});
