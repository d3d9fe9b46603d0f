/** The tests of the SCSI layout, against the server of Linux 6.12. */
import { labChoice } from '../support/lab.js';

labChoice.isRecent = true;
await import('./scsi-layout.test.js');
