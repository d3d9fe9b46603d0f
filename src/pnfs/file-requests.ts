/** Operations that both paths of a file's data send to the MDS. */
import { STAT_MASK } from '../nfs4/wire/attributes.js';
import { op } from '../nfs4/wire/compound.js';
import { optional } from '../nfs4/wire/operation.js';

export const WHOLE_FILE_COMMIT = op.commit({ offset: 0, length: 0 });
export const STAT_AFTERWARDS = optional(op.getAttr(STAT_MASK));
