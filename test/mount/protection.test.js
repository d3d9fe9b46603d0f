import t from 'tap';
import { whyBarred } from '../../dist/mount/protection.js';
import { LAYOUT_NAMES } from '../../dist/pnfs/driver.js';

const usable = (transport, flavor, allowClearLayouts = false) =>
  LAYOUT_NAMES.filter((name) => whyBarred(name, { transport, flavor }, { allowClearLayouts }) === undefined);

t.test('a layout type is used only if its path has the protection of the mount', async (t) => {
  for (const flavor of ['sys', 'krb5']) t.same(usable('none', flavor), LAYOUT_NAMES, flavor);
  for (const flavor of ['krb5i', 'krb5p']) t.same(usable('none', flavor), ['files'], flavor);
  for (const transport of ['tls', 'mtls']) t.same(usable(transport, 'sys'), ['flexfiles', 'files'], transport);
  t.same(usable('tls', 'krb5p'), ['flexfiles', 'files']);
  t.same(usable('mtls', 'krb5p', true), LAYOUT_NAMES, 'allow_clear_layouts');
});
