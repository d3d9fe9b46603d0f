import t from 'tap';
import { mountUnitOf } from '../../dist/deploy/scope.js';

const UNITS = {
  '/': '-.mount',
  '/mnt/data': 'mnt-data.mount',
  '/.a/.b_c:d': '\\x2ea-.b_c:d.mount',
  '/a-b c\\é\n': 'a\\x2db\\x20c\\x5c\\xc3\\xa9\\x0a.mount',
};

for (const [path, unit] of Object.entries(UNITS)) t.equal(mountUnitOf(path), unit);
