/** A data server gets the mount's flavour. */
import t from 'tap';
import { checkFlavor } from '../support/kerberos-checks.js';
import { useLab } from '../support/lab.js';
import { useRealm } from '../support/realm.js';

const lab = await useLab(t, 'files', { LAB_SEC: 'krb5p' });
const realm = await useRealm(t, lab);

t.test('the files layout, from an export that takes only krb5p', (t) =>
  checkFlavor(t, { lab, realm }, 'sec=krb5p', 'files', 1),
);
